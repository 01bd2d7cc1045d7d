"""Following marked objects through a clip.

Each object is a `_target`, which is solved in a `_close_up` of its surroundings. `_search` says
where that lies. There, the object's and the ground's mixtures are the evidence, and `_odds` weighs
the `_cues` from earlier frames into a prior. `_stream` takes the targets along a clip.
"""
