"""Keeping the memory that one step has freed for the next."""

_BLOCK = 2**25 - 2**16  # just under the most that glibc takes as a hint


def reuse_freed_memory() -> None:
    """Have the allocator keep up to 64 MB, where it would give them back and fault them in again.

    Those faults take a sixth of a photo's time. glibc keeps twice the largest block that it has
    seen freed, so this does no more than any large array would. The block is never touched.
    """
    bytes(_BLOCK)
