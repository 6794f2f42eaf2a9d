#include "fs/second_try.h"

#include <fcntl.h>

#include "fs/caller.h"
#include "fs/reach.h"

enum { SECOND_TRY_MS = 5000 };

static struct second_try *slot_of(struct fs *fs, pid_t thread)
{
	return &fs->second_tries[(uint32_t)thread % SECOND_TRY_SLOTS];
}

void second_try_expect(struct fs *fs, pid_t thread, uint64_t node)
{
	struct second_try *slot = slot_of(fs, thread);
	slot->refused = slot->found = node;
	slot->expected = (uint64_t)thread << 32 | (uint32_t)(clock_now() / MILLISECOND);
}

/* Nothing has been refused if a second try is only suspected. */
static bool is_live(const struct second_try *slot, uint64_t expected)
{
	return expected && (uint32_t)(clock_now() / MILLISECOND - expected) <
				   (slot->refused ? SECOND_TRY_MS : TRUST_NS / MILLISECOND);
}

bool second_try_expected(struct fs *fs, pid_t thread)
{
	const struct second_try *slot = slot_of(fs, thread);
	uint64_t expected = slot->expected;
	return (pid_t)(expected >> 32) == thread && is_live(slot, expected);
}

void second_try_suspect(struct fs *fs, pid_t thread)
{
	const struct second_try *slot = slot_of(fs, thread);
	if (!slot->refused || !is_live(slot, slot->expected))
		second_try_expect(fs, thread, 0);
}

void second_try_found(struct fs *fs, pid_t thread, uint64_t node)
{
	if (!second_try_expected(fs, thread))
		return;
	pthread_mutex_lock(&fs->inodes.lock); /* see second_try_release */
	slot_of(fs, thread)->found = node;
	pthread_mutex_unlock(&fs->inodes.lock);
}

bool second_try_is(struct fs *fs, pid_t thread, uint64_t node)
{
	const struct second_try *slot = slot_of(fs, thread);
	return second_try_expected(fs, thread) && (node == slot->refused || node == slot->found);
}

void second_try_missed(struct fs *fs, pid_t thread)
{
	struct second_try *slot = slot_of(fs, thread);
	if (second_try_expected(fs, thread))
		slot->refused = slot->found = 0;
}

void second_try_end(struct fs *fs, pid_t thread)
{
	if (second_try_expected(fs, thread))
		slot_of(fs, thread)->expected = 0;
}

void second_try_release(struct inode *inode)
{
	struct fs *fs = inode->fs;
	bool needed = false;
	pthread_mutex_lock(&fs->inodes.lock);
	for (size_t i = 0; i < SECOND_TRY_SLOTS && !needed; i++) {
		const struct second_try *slot = &fs->second_tries[i];
		needed = slot->found == inode_node(inode) && is_live(slot, slot->expected);
	}
	if (!needed)
		descriptor_drop(&fs->descriptors, &inode->lease);
	pthread_mutex_unlock(&fs->inodes.lock);
}

bool second_try_any_suspected(const struct fs *fs)
{
	if (clock_now() >= fs->wary_until)
		return false;
	for (size_t i = 0; i < SECOND_TRY_SLOTS; i++) {
		const struct second_try *slot = &fs->second_tries[i];
		if (!slot->refused && is_live(slot, slot->expected))
			return true;
	}
	return false;
}

void second_try_check_path(struct inode *parent)
{
	struct fs *fs = parent->fs;
	pid_t thread = caller_current().thread;
	if (!second_try_expected(fs, thread) || slot_of(fs, thread)->refused ||
	    !inode_has_name(parent))
		return;
	struct descriptor *directory;
	if (reach_open_by_path(parent, O_PATH, &directory, &(struct sighting){ 0 }))
		second_try_end(fs, thread);
	else
		descriptor_put(directory);
}
