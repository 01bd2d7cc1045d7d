# Written by segem, format 2, digest a38f588e0eeb76b3
# Ultralytics looks for images/a.jpg's polygons in labels/a.txt, or else beside it.
train: .
val: .
names:
  0: "a"
  1: "b"
  2: "c"
