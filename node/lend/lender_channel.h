/* node/lend/lender_channel.h: what a mount and its lender process say to each other. They run the
 * same program, so structures pass as they are.
 *
 * They share some memory, and take turns at it. The mount writes the config there and sends ASK or
 * CONFIGURE; the memory is then the lender's, until that has written its report and sent ANSWER. A
 * config states all that is wanted, not what has changed, so a new lender needs no history. */
#pragma once

#include <sys/socket.h>

#include "common/cluster/peer_table.h"
#include "common/cluster/secret.h"
#include "node/lend/loan.h"

#define LENDER_TITLE "lendfs-lender"

/* The descriptors that the lender starts with. */
enum { LENDER_SOCKET_FD = 3, LENDER_MEMORY_FD = 4 };

struct lender_config {
	struct loan_options options;
	struct loan_settings settings;
	struct secrets secrets; /* the lender wipes them */
	unsigned id_count;
	struct peer_table_row peers[RPC_PEER_IDS_MAX];
};

struct lender_memory {
	struct counters counters; /* the lender's at all times; they go on from one to the next */
	struct lender_config config;
	int err; /* the lender could not follow it, and ends; report.trouble says why */
	struct loan_report report;
};

/* One packet. */
struct lender_message {
	enum {
		LENDER_ASK,	  /* for a report */
		LENDER_CONFIGURE, /* the same, with a new config and any sockets to serve */
		LENDER_ANSWER,
		LENDER_ARRIVAL, /* at any time: see net_prompt */
	} kind;
	char name[NET_NAME_MAX + 1], host[NET_HOST_MAX + 1];
};

union lender_descriptors {
	struct cmsghdr header;
	char bytes[CMSG_SPACE(NET_LISTENERS_MAX * sizeof(int))];
};

/* The lender process's main function. */
int lender_main(void);
