/* tests/sim/volume.h: two mounts of one shared volume, whose files both read and rewrite. */
#pragma once

#include "tests/sim/story.h"

void volume_story(struct totals *totals);
