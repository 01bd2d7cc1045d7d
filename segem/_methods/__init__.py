"""Before and after both methods: checking the settings, choosing one, and storing its model."""

from segem._methods._choice import choose
from segem._methods._settings import checked_k, checked_settings, require_pointable
from segem._methods._still import METHODS, Still, ready_weights, too_few, train
from segem._methods._storage import from_stored, to_stored
