/* common/system/version.h: the release that both programs report. */
#pragma once

#define LENDFS_VERSION "0.2.0"
