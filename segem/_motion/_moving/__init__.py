"""Moving objects: one background motion against whatever moves on its own.

`_steps` compares two neighbouring frames. Over a window of frames, `_motion` then says what moves,
and `_appearance` learns how that looks, to complete it. With a pretrained network, `_meaning` gives
a second opinion, from `_close_ups` of some frames. `_stream` slides the window along a clip.
"""
