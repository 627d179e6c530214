"""The largest input that is taken. Anything beyond is refused before it is loaded."""

from xbar_sort.errors import InputError

MAX_CHANNELS = 1536
# A probe may pick its channels out of a wider file.
MAX_FILE_CHANNELS = 65_536
MAX_UNITS = 2000
MAX_TEMPLATE_MS = 100.0
MAX_TEXT_BYTES = 10_000_000


def check_num_units(count: int) -> None:
    """Refuse more units than one sort takes."""
    if count > MAX_UNITS:
        raise InputError(f"{count} units are over the limit of {MAX_UNITS}; sort them in groups")


def check_num_channels(count: int) -> None:
    """Refuse more channels than one sort takes."""
    if count > MAX_CHANNELS:
        raise InputError(f"{count} channels are over the limit of {MAX_CHANNELS}; sort them in groups")


def check_template_size(num_samples: int, num_channels: int, rate: float) -> None:
    """Refuse templates that are too wide or too long, as happens when their rate is not in Hz."""
    check_num_channels(num_channels)
    if not rate > 0:
        raise InputError(f"the templates' sampling rate is {rate:g}; give it in Hz, as in 30000")
    if 1000 * num_samples / rate > MAX_TEMPLATE_MS:
        raise InputError(
            f"templates of {num_samples} samples at {rate:g} Hz are over the limit of {MAX_TEMPLATE_MS:g} ms; "
            "cut them to a few milliseconds around the peak, or correct their sampling rate"
        )
