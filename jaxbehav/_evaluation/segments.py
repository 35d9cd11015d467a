from .compare import default_segment as default_segment
