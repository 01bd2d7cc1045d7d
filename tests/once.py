"""A floor is scored with its stage and without. What comes before that stage is done only once."""


def once(monkeypatch, owner, name, key):
    """Have a function give its earlier result whenever `key` of its arguments is the same."""
    function, kept = getattr(owner, name), {}

    def remembering(*arguments, **options):
        if (known := key(*arguments, **options)) not in kept:
            kept[known] = function(*arguments, **options)
        return kept[known]

    monkeypatch.setattr(owner, name, remembering)
