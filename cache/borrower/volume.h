/* cache/borrower/volume.h: pages that the mounts of a volume share, beneath the borrower's
 *ordinary calls.
 *
 * Once a file is shared, borrower_fetch asks each page's home for it, and may come back with leases
 * on pages that no one has yet, or with word that another node is reading them. A load goes:
 *
 *	borrower_fetch(...);
 *	do
 *		read each page for which fill_is_due();
 *	while (borrower_fetch_rest(...));
 *	borrower_loaded(...);
 *
 * No node waits for a lease while it holds one, so none can wait in a circle.
 * Threads: any. Those that take `scratch`, and the surveys, wait for peers. */
#pragma once

#include "cache/borrower/borrower.h"

/* ---- Secrets ---- */

enum { VOLUME_SECRETS_MAX = 4 };

struct volume_secret {
	const void *bytes;
	size_t size;
};

/* Nothing is shared until this is called, and it may be called again. Pages are sealed under the
 * first secret and accepted under any. No pointer is kept. 0 or -ENOMEM. */
int borrower_set_secrets(struct borrower *borrower, const struct volume_secret *secrets,
			 unsigned count);

/* ---- Files ---- */

/* `identity` is all that tells this version of this file from any other in the cluster. Until it
 * has `settled` pages are taken from the volume but not given to it, and the private pool serves as
 * well. Repeat the call once it has. Returns false, with the file not shared, during a change.
 * Any change or invalidation ends the sharing, as does borrower_detach. */
bool borrower_share(struct borrower *borrower, struct cached_file *file, const void *identity,
		    size_t identity_bytes, uint64_t file_size, bool settled);
void borrower_unshare(struct borrower *borrower, struct cached_file *file);

enum sharing borrower_sharing(struct borrower *borrower, const struct cached_file *file);

/* ---- Loads ---- */

/* Whether the caller is to read page `i` of the fill from the backing file now. */
static inline bool fill_is_due(const struct fill *fill, unsigned i)
{
	return !fill->hit[i] && !fill_bit(fill->shared.not_due, i);
}

/* Whether other nodes are reading some of it. */
bool fill_awaits(const struct fill *fill);

/* Call it once the due pages are read. `end` is the offset at which the backing file was seen to
 * end, or UINT64_MAX. False at once unless other nodes were reading some of the fill: then it puts
 * what was read, waits a bounded time for the rest, and returns true, with what is left now due. */
bool borrower_fetch_rest(struct borrower *borrower, struct fill *fill, uint64_t end, void *scratch);

/* Puts the pages that were read under a lease, and waits for their homes to take them. Other nodes
 * may be waiting, so call it as soon as the load is whole, or just after the kernel has its reply.
 * With an `end` of 0, as after a failed read, it only hands the leases back. Free if there are
 * none.
 */
void borrower_loaded(struct borrower *borrower, struct fill *fill, uint64_t end, void *scratch);

/* ---- Surveys: for warm, evict and where ---- */

enum survey_action {
	SURVEY_COUNT,
	SURVEY_COUNT_COPIES, /* asks the replicas too */
	SURVEY_DROP,
};

struct survey {
	uint64_t pages;	     /* that the pool has, or had until they were dropped */
	uint64_t duplicates; /* at replicas, if they were asked */
	uint64_t unanswered; /* pages whose home could not be asked */

	/* Each may be NULL. */
	uint64_t *by_peer; /* RPC_PEERS_MAX + 1 counts, of first copies; the last is this node's */
	uint8_t *present;  /* one for each page of the range, set to 1 if the pool has it */
};

/* Asks the homes and replicas of a range of pages, and adds to the counts. -ENODATA if the file is
 * not shared. To warm a range, load the pages that are not present, and count again. */
int borrower_survey(struct borrower *borrower, struct cached_file *file, uint64_t first,
		    uint64_t count, enum survey_action action, struct survey *survey);

struct volume_room {
	uint64_t capacity_bytes; /* what the homes could hold in all */
	uint64_t free_bytes;	 /* what they could take without dropping anything of worth */
};

/* In a large cluster it is scaled up from a sample of the homes. */
struct volume_room borrower_volume_room(struct borrower *borrower);

/* ---- Miss-ratio curves. `class` is a class's number, or CURVE_MOUNT. ---- */

/* One curve for the reads of every node, from a sample of the homes. Both wait for peers. The
 * first gives -ENOTCONN if no home answers, or -ENOMEM. */
int borrower_volume_curve(struct borrower *borrower, unsigned class, struct curve *out);
void borrower_reset_volume_curve(struct borrower *borrower, unsigned class);

/* Whether this mount's latest reads were mostly of shared files. Its own curve then says little,
 * and the second gives it the shape of the volume's, through what it hits in today's pool. */
bool borrower_reads_volume(struct borrower *borrower, unsigned class);
void borrower_fit_curve(struct borrower *borrower, unsigned class, const struct curve *volume,
			uint64_t pool_pages, struct curve *own);

/* Forgets how this mount's own reads of the volume have lately gone. */
void borrower_forget_volume_reads(struct borrower *borrower, unsigned class);
