/* tools/admin/hostlist.h: expands lists of hosts as Slurm and pdsh write them:
 * gpu[01-04,07],db[1-2]. Brackets that hold a colon are those of an IPv6 address, and stay. */
#pragma once

#include "base/error.h"
#include "net/rpc.h"

enum { HOSTLIST_MAX = RPC_PEERS_MAX, HOSTLIST_WORD_MAX = 400 };

/* Starts as zeros, and is freed whether or not expanding succeeded. */
struct hostlist {
	char *words[HOSTLIST_MAX];
	unsigned count;
};

/* Cuts the next pattern off *rest, at a space or a comma outside brackets; NULL at the end or at a
 * comment. */
char *hostlist_next_pattern(char **rest);

/* Appends the words that one pattern stands for. */
int hostlist_expand(struct hostlist *list, const char *pattern, struct error *why);
void hostlist_free(struct hostlist *list);
