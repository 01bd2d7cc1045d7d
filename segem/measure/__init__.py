"""Objects: finding them among a result's labels, measuring, outlining and tracking them."""

import lazy_loader

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
