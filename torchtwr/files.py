"""Writing a file so that it is either whole or untouched."""

import os
from pathlib import Path


def write_atomically(path: Path, content: bytes) -> None:
    # The draft's name leaves out the target's, or TensorBoard would take it for an event file.
    draft = path.with_name(f".torchtwr-{os.getpid()}.draft")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
