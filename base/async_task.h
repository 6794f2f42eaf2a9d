/* base/async_task.h: work that may wait for ever, on a name server or a file, done on a thread that
 * no one has to join. Ownership: it is part of a larger object, which `destroy` frees once the work
 * has ended and the starter has let go. */
#pragma once

#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>

struct chore {
	void (*run)(struct chore *chore);
	void (*destroy)(struct chore *chore);
	int fd; /* readable once it is done */
	atomic_bool done;
	atomic_uint references;
};

/* Set `run` and `destroy` first. After a failure it has been destroyed. */
int chore_start(struct chore *chore, const char *thread_name);

bool chore_await(struct chore *chore, uint64_t deadline); /* whether it is done */
bool chore_is_abandoned(const struct chore *chore);	  /* for `run` to ask */
void chore_release(struct chore *chore);
