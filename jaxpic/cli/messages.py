"""Notes and errors, each as one line on stderr."""

import errno
import re
import sys

from jaxpic.results.report import printable

_RESPELLED = {
    "to a categorical type": "pass --categorical",
    "n_permutations=": "--n-permutations ",
    "with event=": "with --event",
    "as an ordered categorical": "list them with --levels",
    "y's last column": "--status",
    "as by jaxpic.inverse_normal": "as by --inverse-normal",
    " panel_size": " --panel-size",
    "their number as n": "their number as --n",
    'region="7:1000000-2000000"': "--region 7:1000000-2000000",
    " to discover, scan or infer,": " to jaxpic discover or scan,",
    " holdout": " --holdout",
}
_LESS_MEMORY = "Use fewer rows or permutations, or give X as .npy or .bed, which is read in blocks."


def explain(error: Exception) -> bool:
    """Print an error that the user can mend, and return whether it was one."""
    if isinstance(error, MemoryError) and " GB of memory" in str(error):
        say("error", error)  # The job was refused in advance, and the error names a remedy.
    elif _is_out_of_memory(error):
        detail = str(error).strip().partition("\n")[0][:300].rstrip(".")
        say("error", f"Out of memory{f': {detail}' * bool(detail)}. {_LESS_MEMORY}")
    elif isinstance(error, ValueError | TypeError | OSError | ImportError):
        say("error", error)
    else:
        return False
    return True


def _is_out_of_memory(error: Exception) -> bool:
    """Recognise a lack of memory. XLA reports it only in the text of various errors."""
    return (
        isinstance(error, MemoryError)
        or (isinstance(error, OSError) and error.errno == errno.ENOMEM)
        or bool(re.search("RESOURCE_EXHAUSTED|Out of memory|bad_alloc", str(error)))
    )


def say(kind: str, message: object) -> None:
    """Print a note or an error on one line, with Python's options respelled as flags."""
    text = re.sub(
        r'\b(missing|family|adjust|reference|path|event|statistic|kinship)="(\w+)"',
        r"--\1 \2",
        str(message),
    )
    for words, flag in _RESPELLED.items():
        text = text.replace(words, flag)
    print(f"jaxpic: {kind}: {printable(' '.join(text.splitlines()))}", file=sys.stderr)
