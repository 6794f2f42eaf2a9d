#include "fs/io/read_buffer.h"

#include <string.h>
#include <sys/mman.h>

#include "base/clock.h"
#include "fs/io/readahead.h"

#define TRIM_EVERY (200 * MILLISECOND)
enum { SPARE_LARGE_WORKSPACES_MAX = 8 };

void workspaces_init(struct workspaces *workspaces)
{
	*workspaces = (struct workspaces){ .small.most = SPARE_WORKSPACES_MAX,
					   .large.most = SPARE_LARGE_WORKSPACES_MAX };
	thread_init_lock(&workspaces->lock);
}

static void free_all(struct workspace *const *spares, unsigned count)
{
	for (unsigned i = 0; i < count; i++)
		munmap(spares[i], sizeof(struct workspace));
}

void workspaces_destroy(struct workspaces *workspaces)
{
	free_all(workspaces->small.spares, workspaces->small.count);
	free_all(workspaces->large.spares, workspaces->large.count);
	pthread_mutex_destroy(&workspaces->lock);
}

struct workspace *workspace_take(struct workspaces *workspaces, size_t pages)
{
	struct workspace_stack *stack =
		pages > WINDOW_PAGES ? &workspaces->large : &workspaces->small;
	pthread_mutex_lock(&workspaces->lock);
	struct workspace *workspace = stack->count ? stack->spares[--stack->count] : NULL;
	stack->unused = (unsigned)min_u64(stack->unused, stack->count);
	pthread_mutex_unlock(&workspaces->lock);
	if (workspace)
		return workspace;

	workspace = mmap(NULL, sizeof(*workspace), PROT_READ | PROT_WRITE,
			 MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	if (workspace == MAP_FAILED)
		return NULL;
	madvise(workspace, sizeof(*workspace), MADV_NOHUGEPAGE);
	workspace->home = stack;
	return workspace;
}

void workspace_return(struct workspaces *workspaces, struct workspace *workspace)
{
	struct workspace_stack *stack = workspace->home;
	pthread_mutex_lock(&workspaces->lock);
	bool kept = stack->count < stack->most;
	if (kept)
		stack->spares[stack->count++] = workspace;
	pthread_mutex_unlock(&workspaces->lock);
	if (!kept)
		free_all(&workspace, 1);
}

/* Returns whether more than `kept` are left. */
static bool trim(struct workspaces *workspaces, struct workspace_stack *stack, unsigned kept)
{
	pthread_mutex_lock(&workspaces->lock);
	struct workspace_stack was = *stack;
	unsigned freed = was.unused - (unsigned)min_u64(was.unused, kept);
	stack->unused = stack->count = was.count - freed;
	memcpy(stack->spares, was.spares + freed, stack->count * sizeof(*stack->spares));
	pthread_mutex_unlock(&workspaces->lock);
	free_all(was.spares, freed);
	return was.count - freed > kept;
}

uint64_t workspaces_trim(struct workspaces *workspaces, uint64_t now)
{
	if (now < workspaces->trim_at)
		return workspaces->trim_at;
	workspaces->trim_at = now + TRIM_EVERY;
	bool more = trim(workspaces, &workspaces->small, 1);
	more |= trim(workspaces, &workspaces->large, 0);
	return more ? workspaces->trim_at : NEVER;
}
