#include "fs/coherence/estale_retry.h"

#include <stdlib.h>

#include "fs/inode/resolve.h"

#define COMES_BACK_WITHIN_NS (5 * SECOND) /* unless it was killed */

struct retry_record {
	struct list link;
	pid_t id;

	uint64_t sent_back_at; /* or 0 */
	uint64_t refused;      /* the first try's node; 0 if a retry is only suspected */
	uint64_t found;	       /* the last lookup's */

	struct {
		uint64_t node, until;
		uid_t user; /* since all threads that the daemon cannot see have one id */
		int err;
	} refusal;
};

struct estale_retries {
	pthread_mutex_t lock;
	struct list threads;
	atomic_uint count;
	atomic_uint_least64_t recent_until;
};

struct estale_retries *estale_retries_create(void)
{
	struct estale_retries *retries = calloc(1, sizeof(*retries));
	if (!retries)
		return NULL;
	pthread_mutex_init(&retries->lock, NULL);
	list_init(&retries->threads);
	return retries;
}

void estale_retries_destroy(struct estale_retries *retries)
{
	if (!retries)
		return;
	list_for_each (at, &retries->threads)
		free(container_of(at, struct retry_record, link));
	free(retries);
}

bool estale_retry_is_recent(struct fs *fs)
{
	return clock_now() < fs->retries->recent_until;
}

static bool is_sent_back(const struct retry_record *thread, uint64_t now)
{
	return thread && thread->sent_back_at &&
	       now < thread->sent_back_at + (thread->refused ? COMES_BACK_WITHIN_NS : TRUST_NS);
}

/* Under the lock. Forgets what has expired. Gives the thread's record, or NULL. */
static struct retry_record *find(struct estale_retries *retries, pid_t id)
{
	struct retry_record *found = NULL;
	uint64_t now = clock_now();
	list_for_each (at, &retries->threads) {
		struct retry_record *thread = container_of(at, struct retry_record, link);
		if (!is_sent_back(thread, now))
			thread->sent_back_at = thread->refused = thread->found = 0;
		if (thread->sent_back_at || now < thread->refusal.until) {
			found = thread->id == id ? thread : found;
			continue;
		}
		list_remove(at);
		free(thread);
		retries->count--;
	}
	return found;
}

static struct retry_record *find_or_add(struct estale_retries *retries, pid_t id)
{
	struct retry_record *thread = find(retries, id);
	if (!thread && (thread = calloc(1, sizeof(*thread)))) {
		thread->id = id;
		list_append(&retries->threads, &thread->link);
		retries->count++;
	}
	return thread;
}

/* A copy of its record; zeros if there is none. */
static struct retry_record record_of(struct fs *fs, pid_t id)
{
	if (!fs->retries->count)
		return (struct retry_record){ 0 };
	pthread_mutex_lock(&fs->retries->lock);
	const struct retry_record *thread = find(fs->retries, id);
	struct retry_record copy = thread ? *thread : (struct retry_record){ 0 };
	pthread_mutex_unlock(&fs->retries->lock);
	return copy;
}

bool estale_retry_expect(struct fs *fs, pid_t thread, uint64_t node)
{
	pthread_mutex_lock(&fs->retries->lock);
	struct retry_record *record = find_or_add(fs->retries, thread);
	if (record && (node || !record->refused)) {
		record->refused = record->found = node;
		record->sent_back_at = clock_now();
	}
	fs->retries->recent_until = clock_now() + TRUST_NS;
	pthread_mutex_unlock(&fs->retries->lock);
	return record;
}

bool estale_retry_is_expected(struct fs *fs, pid_t thread)
{
	return record_of(fs, thread).sent_back_at;
}

bool estale_retry_matches(struct fs *fs, pid_t thread, uint64_t node)
{
	struct retry_record record = record_of(fs, thread);
	return record.sent_back_at && (node == record.refused || node == record.found);
}

void estale_retry_found(struct fs *fs, pid_t thread, uint64_t node)
{
	if (!fs->retries->count)
		return;
	pthread_mutex_lock(&fs->retries->lock);
	struct retry_record *record = find(fs->retries, thread);
	if (record) {
		record->found = node;
		record->refused = node ? record->refused : 0;
	}
	pthread_mutex_unlock(&fs->retries->lock);
}

void estale_retry_end(struct fs *fs, pid_t thread)
{
	if (!fs->retries->count)
		return;
	pthread_mutex_lock(&fs->retries->lock);
	struct retry_record *record = find(fs->retries, thread);
	if (record)
		record->sent_back_at = 0;
	pthread_mutex_unlock(&fs->retries->lock);
}

void estale_retry_release(struct inode *inode)
{
	struct fs *fs = inode->fs;
	bool needed = false;
	pthread_mutex_lock(&fs->retries->lock);
	list_for_each (at, &fs->retries->threads) {
		const struct retry_record *thread = container_of(at, struct retry_record, link);
		needed |= thread->found == inode_node(inode) && is_sent_back(thread, clock_now());
	}
	struct descriptor *retry_anchor =
		needed ? NULL : descriptor_take(fs->fd_cache, &inode->retry_anchor);
	pthread_mutex_unlock(&fs->retries->lock);
	descriptor_put(retry_anchor);
}

bool estale_retry_any_suspected(struct fs *fs)
{
	if (!fs->retries->count || !estale_retry_is_recent(fs))
		return false;
	bool any = false;
	pthread_mutex_lock(&fs->retries->lock);
	list_for_each (at, &fs->retries->threads) {
		const struct retry_record *thread = container_of(at, struct retry_record, link);
		any |= !thread->refused && is_sent_back(thread, clock_now());
	}
	pthread_mutex_unlock(&fs->retries->lock);
	return any;
}

void estale_retry_check_path(struct inode *parent)
{
	pid_t thread = creds_current().thread;
	struct retry_record record = record_of(parent->fs, thread);
	if (!record.sent_back_at || record.refused || !inode_has_name(parent))
		return;
	struct descriptor *directory;
	if (resolve_open_by_path(parent, O_PATH, &directory, &(struct stat_snapshot){ 0 }))
		estale_retry_end(parent->fs, thread);
	else
		descriptor_put(directory);
}

static unsigned short bit_of(uid_t user)
{
	return 1 << (user ? 1 + user % 15 : 0);
}

int estale_retry_check_refused(struct inode *inode)
{
	if (!(inode->refused & bit_of(creds_current().user)))
		return 0;
	struct descriptor *file;
	if (resolve_open_by_path(inode, O_PATH, &file, &(struct stat_snapshot){ 0 }))
		return -EACCES;
	descriptor_put(file);
	return 0;
}

bool estale_retry_defer_refusal(struct inode *inode, int err)
{
	struct creds caller = creds_current();
	if (err == -EACCES || err == -EPERM)
		inode->refused |= bit_of(caller.user);
	pthread_mutex_lock(&inode->fs->retries->lock);
	struct retry_record *record = find_or_add(inode->fs->retries, caller.thread);
	if (record)
		record->refusal =
			(__typeof__(record->refusal)){ inode_node(inode), clock_now() + TRUST_NS,
						       caller.user, err };
	pthread_mutex_unlock(&inode->fs->retries->lock);
	return record;
}

int estale_retry_take_refusal(struct inode *inode)
{
	if (!inode->fs->retries->count)
		return 0;
	struct creds caller = creds_current();
	pthread_mutex_lock(&inode->fs->retries->lock);
	struct retry_record *record = find(inode->fs->retries, caller.thread);
	int err = 0;
	if (record && record->refusal.node == inode_node(inode) &&
	    record->refusal.user == caller.user && clock_now() < record->refusal.until) {
		err = record->refusal.err;
		record->refusal.until = 0;
	}
	pthread_mutex_unlock(&inode->fs->retries->lock);
	return err;
}
