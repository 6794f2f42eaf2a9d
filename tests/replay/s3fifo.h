/* tests/replay/s3fifo.h: S3-FIFO (Yang et al., SOSP 2023), as a rival: a small queue for new
 * pages, a main queue for those that hit there, and ghosts of those that did not. */
#pragma once

#include "tests/replay/workload.h"

struct s3fifo;

struct s3fifo *s3fifo_create(uint32_t slots, uint32_t pages);
void s3fifo_destroy(struct s3fifo *cache);
bool s3fifo_get(struct s3fifo *cache, uint32_t page, bool take_back);
void s3fifo_offer(struct s3fifo *cache, uint32_t page);
