# Written by segem, format 1
# Ultralytics looks for images/a.jpg's polygons in labels/a.txt, or else beside it.
train: ".."
val: ".."  # set some images aside for this
names:
  0: "glass"
  1: "cell"
