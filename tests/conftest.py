"""Settings of the whole suite."""

import gc
import signal

# SymPy and pytest make many objects that last, which the default would scan again and again.
gc.set_threshold(50_000)

# A shell starts a background job with Ctrl-C ignored, and some tests interrupt themselves with it.
signal.signal(signal.SIGINT, signal.default_int_handler)
