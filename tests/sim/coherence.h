/* tests/sim/coherence.h: programs read and change one file, through the mount and behind it, while
 * the store and the kernel's threads stall. Writers take turns, as a lock would make them; readers
 * take none. */
#pragma once

#include "tests/sim/daemon.h"

void coherence_story(struct coherence_totals *totals);
