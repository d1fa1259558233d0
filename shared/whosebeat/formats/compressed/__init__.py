"""`.wbz`: an ECG as JPEG 2000 images of its beats. docs/research/jpeg2000.md describes the format."""

MAGIC = b"\x89WBZ"
SUFFIX = ".wbz"
