/* tests/sim/network.h: the shipped lenders, and a fake network to them that has every fault. */
#pragma once

#include "cache/lender/lender.h"
#include "tests/sim/world.h"

enum { HOSTS_MAX = 3, BORROWERS_MAX = 2 };

struct network;

/* The peers' lenders are hosts 0 and on. After them comes one for each borrower's own node. */
struct network *network_create(unsigned peers, unsigned borrowers);
void network_destroy(struct network *network); /* after the borrowers */

struct rpc network_rpc(struct network *network, unsigned borrower);

/* Something happens to one lender: housekeeping, a late message, a fault or a recovery. */
void network_step(struct network *network);

void network_kill_peers(struct network *network);
void network_heal(struct network *network);
void network_tend(struct network *network);

/* The sum over all lenders. */
struct lender_report network_report(struct network *network);

/* Time spent waiting for peers. Each step that waits puts back the value that it found. */
extern uint64_t network_waited;

extern unsigned network_calls_open;
extern uint64_t network_calls_failed;

/* Lets time pass, and other steps run, as while waiting for a peer. */
void network_sleep(uint64_t ns);
