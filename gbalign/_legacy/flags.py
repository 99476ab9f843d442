"""Keep the abbreviated flags that 0.1.0 accepted, which newer flags would make ambiguous."""

from collections.abc import Sequence

_RELEASED = {
    "integrate": (
        "--batch-key --bridge-strength --help --key-added --label-key --layer-added --matching "
        "--no-local-correction --output --overwrite --plot --point-estimate --random-state --reference "
        "--uncertainty-added --use-rep"
    ),
    "shapes": (
        "--apply-scale --curves --decimal --encoding --format --help --imputed --missing --n-dims "
        "--no-apply-scale --no-curves --no-scaling --output --overwrite --plot --reflection --sliders "
        "--sliding"
    ),
    "demo": "--help --plot",
}
# Once short for --layer-added, and now a flag of its own.
_TAKEN = {"--layer"}


def spelled_out(words: Sequence[str]) -> list[str]:
    """The command line, with each abbreviation of exactly one released flag written in full."""
    words = list(words)
    released = _RELEASED.get(words[0], "").split() if words else []
    for position, word in enumerate(words):
        if word == "--":
            break
        name, equals, value = word.partition("=")
        matches = [flag for flag in released if flag.startswith(name)]
        if len(matches) == 1 and name not in _TAKEN:
            words[position] = matches[0] + equals + value
    return words
