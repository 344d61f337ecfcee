"""The simulators that ship with mempi-torch, written against its public API alone."""

from pkgutil import extend_path

# A user's own folder may well be called `simulators` too: let both be importable.
__path__ = extend_path(__path__, __name__)
