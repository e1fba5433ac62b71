// Ctrl-C during a kernel. Python runs signal handlers only when its main thread asks it to.
#pragma once

namespace torchic {

// On Python's main thread, at most ten times a second, runs the handlers of pending signals. If one
// raises, its exception is kept for `raise_interruption`, and a C++ exception ends the kernel.
void poll_signals();

}  // namespace torchic
