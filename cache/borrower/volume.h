/* cache/borrower/volume.h: how files come to be shared with the other mounts of a volume. They are
 * then read like any others: a fill asks each page's home for it, and puts what it reads from the
 * store under a lease.
 * Threads: any. */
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
