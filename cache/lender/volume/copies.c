/* The page cache that this node's mounts have filled from volumes holds copies, which give way to
 * the loan. Only the mounts know how much that is, and only the budget knows how much may stay.
 * This is where they meet, whichever processes they are in. */
#include "cache/lender/state.h"

#include <stdlib.h>

#include "cache/wire/volume_messages.h"

/* A mount tells at least once a second. */
#define SILENT_AFTER (5 * SECOND)
enum { FILLING_MS = 1000, IDLE_MS = 60 * 1000, MOUNTS_MAX = 256 };

struct mount_copies {
	struct list link;
	uint8_t id[RPC_CLIENT_ID_BYTES];
	uint64_t told_at;
	unsigned count;
	struct job_allowance {
		struct job_copies job;
		uint64_t allowed;
	} rows[];
};

/* The jobs within one cgroup. */
struct cgroup_copies {
	struct copies_reading reading;
	uint64_t active_bytes;
	unsigned active;
};

static bool is_within(const struct job_copies *job, uint64_t cgroup)
{
	bool within = !cgroup;
	for (unsigned i = 0; i < JOB_CGROUPS; i++)
		within |= job->cgroups[i] == cgroup;
	return within;
}

static struct cgroup_copies sum_within(const struct lender *lender, uint64_t cgroup)
{
	struct cgroup_copies sum = { 0 };
	list_for_each (at, &lender->mounts) {
		const struct mount_copies *mount = container_of(at, struct mount_copies, link);
		sum.reading.reads_volume = true;
		for (const struct job_allowance *row = mount->rows;
		     row < mount->rows + mount->count; row++) {
			if (!is_within(&row->job, cgroup))
				continue;
			bool active = row->job.quiet_ms < IDLE_MS;
			sum.reading.bytes += row->job.bytes;
			sum.reading.staying += min_u64(row->job.bytes, row->allowed);
			sum.reading.filling |= row->job.quiet_ms < FILLING_MS;
			sum.active_bytes += active ? row->job.bytes : 0;
			sum.active += active;
		}
	}
	return sum;
}

struct copies_reading lender_copies(struct lender *lender, uint64_t cgroup)
{
	pthread_mutex_lock(&lender->lock);
	struct copies_reading reading = sum_within(lender, cgroup).reading;
	pthread_mutex_unlock(&lender->lock);
	return reading;
}

void lender_allow_copies(struct lender *lender, const struct copies_allowance *allowances,
			 unsigned count)
{
	assert(count <= ALLOWANCES_MAX);
	pthread_mutex_lock(&lender->lock);
	memcpy(lender->allowances, allowances, count * sizeof(*allowances));
	lender->allowance_count = count;
	pthread_mutex_unlock(&lender->lock);
}

/* A job that is reading may have an equal part, and whatever the other such jobs leave. One that
 * has stopped keeps what nobody wants. */
static uint64_t part_of(uint64_t allowance, const struct cgroup_copies *sum,
			const struct job_copies *job)
{
	if (job->quiet_ms >= IDLE_MS)
		return less(allowance, sum->reading.bytes - job->bytes);
	return max_u64(less(allowance, sum->active_bytes - job->bytes),
		       allowance / max_u64(sum->active, 1));
}

static void share_out(const struct lender *lender, struct mount_copies *mount)
{
	struct cgroup_copies sums[ALLOWANCES_MAX];
	for (unsigned i = 0; i < lender->allowance_count; i++)
		sums[i] = sum_within(lender, lender->allowances[i].cgroup);
	for (struct job_allowance *row = mount->rows; row < mount->rows + mount->count; row++) {
		row->allowed = COPIES_UNTRACKED;
		for (unsigned i = 0; i < lender->allowance_count; i++) {
			const struct copies_allowance *allowance = &lender->allowances[i];
			if (!is_within(&row->job, allowance->cgroup))
				continue;
			if (allowance->bytes == COPIES_UNTRACKED) {
				row->allowed = COPIES_UNTRACKED;
				break;
			}
			row->allowed = min_u64(row->allowed,
					       part_of(allowance->bytes, &sums[i], &row->job));
		}
	}
}

void lender_expire_mounts(struct lender *lender, uint64_t now)
{
	list_for_each (at, &lender->mounts) {
		struct mount_copies *mount = container_of(at, struct mount_copies, link);
		if (now >= mount->told_at + SILENT_AFTER) {
			list_remove(at);
			free(mount);
		}
	}
}

int lender_serve_copies(struct request_ctx *ctx)
{
	struct lender *lender = ctx->lender;
	struct job_copies jobs[COPIES_JOBS_MAX];
	int entries = request_parse(ctx, jobs, 0, sizeof(*jobs), COPIES_JOBS_MAX);
	if (entries < 0)
		return entries;
	unsigned count = (unsigned)entries, others = 0;
	struct mount_copies *old = NULL;
	list_for_each (at, &lender->mounts) {
		struct mount_copies *known = container_of(at, struct mount_copies, link);
		if (memcmp(known->id, ctx->client->id, sizeof(known->id)) != 0)
			others++;
		else
			old = known;
	}
	struct mount_copies *mount =
		others < MOUNTS_MAX
			? calloc(1, sizeof(*mount) + count * sizeof(struct job_allowance))
			: NULL;
	if (!mount)
		return -ENOSPC;
	memcpy(mount->id, ctx->client->id, sizeof(mount->id));
	mount->told_at = ctx->now;
	mount->count = count;
	for (unsigned i = 0; i < count; i++) {
		jobs[i].bytes = min_u64(jobs[i].bytes, UINT64_MAX / (MOUNTS_MAX * COPIES_JOBS_MAX));
		mount->rows[i].job = jobs[i];
	}
	if (old)
		list_remove(&old->link);
	list_append(&lender->mounts, &mount->link);

	share_out(lender, mount);
	for (unsigned i = 0; i < count; i++)
		request_reply(ctx, &mount->rows[i].allowed, sizeof(uint64_t));
	free(old);
	return 0;
}
