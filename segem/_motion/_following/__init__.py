"""Following marked objects through a clip.

`_prompts` says what is marked. Each object is a `_target`, which is sought in each frame and solved
in a `_roi` around it. There, the object's and the ground's mixtures are the evidence, and learnt
nets weigh the `_cues` from earlier frames into a prior. `_stream` takes the targets along a clip.
"""
