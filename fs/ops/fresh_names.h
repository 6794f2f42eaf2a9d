/* fs/ops/fresh_names.h: a program that has just looked up a directory's names, as git does, needs
 * no attributes when it lists them. So each lookup lets a listing that follows soon give one entry
 * without, which saves a stat of the store.
 * Threads: any. A race only blurs the count. */
#pragma once

#include "fs/inode/inode.h"

static inline bool has_fresh_names(const struct inode *directory, uint32_t now_ms)
{
	return now_ms - directory->fresh_at < TRUST_NS / MILLISECOND / 2;
}

static inline void fresh_names_note(struct inode *directory)
{
	uint32_t now_ms = (uint32_t)(clock_now() / MILLISECOND);
	if (!has_fresh_names(directory, now_ms)) {
		directory->fresh_at = now_ms;
		directory->fresh_names = 0;
	}
	directory->fresh_names++;
}

static inline bool fresh_names_take(struct inode *directory)
{
	unsigned names = directory->fresh_names;
	return names && has_fresh_names(directory, (uint32_t)(clock_now() / MILLISECOND)) &&
	       atomic_compare_exchange_strong(&directory->fresh_names, &names, names - 1);
}
