"""The R package's one entry point: a request as bytes in, a reply as bytes out."""

from __future__ import annotations

import warnings
from typing import Any

import fdalag
from fdalag.errors import DataError, FdalagError, FdalagWarning
from fdalag.remedies import for_r

from . import data_actions, model_actions, wire

_ACTIONS = {action.__name__: action for action in (*data_actions.ALL, *model_actions.ALL)}
# The R packages whose requests are understood: an action only ever gains optional arguments.
_VERSIONS = {"0.1.0", fdalag.__version__}


def answer(request: bytes | bytearray) -> bytearray:
    """Run `{"version", "action", "arguments"}`; reply with `value` or `error`, and `warnings`.

    Errors and warnings are replies, with the classes that R is to give them, because each version
    of reticulate rewords an exception in its own way.
    """
    reply: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FdalagWarning)
        try:
            asked = wire.decode(request)
            if asked["version"] not in _VERSIONS:
                raise FdalagError(
                    f"The R package is version {asked['version']}, but its Python side is "
                    f"{fdalag.__version__}. Install both from one clone: see ?install_fdalag."
                )
            reply["value"] = _ACTIONS[asked["action"]](**asked["arguments"])
        except FdalagError as error:
            kind = "fdalag_data_error" if isinstance(error, DataError) else "fdalag_error"
            reply["error"] = {"message": for_r(str(error)), "class": kind}
        except Exception as error:
            message = f"{type(error).__name__} in Python: {error}"
            reply["error"] = {"message": message, "class": "fdalag_python_error"}
    raised = {str(each.message): issubclass(each.category, FdalagWarning) for each in caught}
    reply["warnings"] = [
        {"message": for_r(message), "class": "fdalag_warning" if own else "fdalag_python_warning"}
        for message, own in raised.items()
    ]
    return wire.encode(reply)
