#include "tests/sim/network_state.h"

static unsigned host_count(const struct network *network)
{
	return network->peers + network->borrowers;
}

/* NULL where the host is another borrower's own. */
static struct link *link_between(struct network *network, unsigned borrower, unsigned host)
{
	struct link *links = network->endpoints[borrower].links;
	if (host < network->peers)
		return &links[host];
	return host == network->peers + borrower ? &links[network->peers] : NULL;
}

static void announce(const struct link *link)
{
	if (link->endpoint->wakeup)
		event_signal(link->endpoint->wakeup);
}

static void tell_presence(struct link *link, bool connected)
{
	struct host *host = link->host;
	host->busy++;
	link->busy++;
	host->service.presence(host->service.self, &link->client, connected);
	link->busy--;
	host->busy--;
}

void link_connect(struct link *link)
{
	const struct host *host = link->host;
	if (link->state == LINK_UP || link->busy || link->partitioned || !host->lender ||
	    host->frozen)
		return;
	tell_presence(link, true);
	link->state = LINK_UP;
	note("connect", ++link->session, 0, 0);
	announce(link);
}

void link_break(struct link *link)
{
	if (link->state != LINK_UP || link->busy)
		return;
	link->state = LINK_DOWN;
	link_discard_late(link);
	announce(link);
	if (link->host->lender)
		tell_presence(link, false);
}

static void start_lender(struct host *host)
{
	struct error why;
	struct lender *lender;
	host->options.seed = random_next(&world.random) | 1;
	host->busy++;
	if (!lender_create(&host->options, &lender, &why)) {
		host->lender = lender;
		host->service = lender_service(lender);
		host->tend_at = 0;
	}
	host->busy--;
}

static void kill_lender(struct network *network, unsigned index)
{
	struct host *host = &network->hosts[index];
	struct lender *lender = host->lender;
	host->lender = NULL;
	for (unsigned i = 0; i < network->borrowers; i++)
		if (link_between(network, i, index))
			link_break(link_between(network, i, index));
	host->busy++;
	lender_destroy(lender);
	host->busy--;
	require(list_empty(&host->windows), "leak: a lender ended with a window open");
}

static void create_host(struct host *host)
{
	/* At least a chunk for each borrower. */
	host->options = (struct lender_options){
		.limit_bytes = draw_between(3, 12) * 256 * KIB,
		.memory = one_in(2) ? ARENA_PINNED : (enum arena_memory)draw(ARENA_PINNED),
		.counters = &host->counters,
		.now = world_now
	};
	host->one_sided = !one_in(3);
	host->latency = draw_between(5, 200) * MICROSECOND;
	list_init(&host->windows);
	while (!host->lender)
		start_lender(host);
}

struct network *network_create(unsigned peers, unsigned borrowers)
{
	struct network *network = take_memory(sizeof(*network));
	network->peers = peers;
	network->borrowers = borrowers;
	for (unsigned i = 0; i < host_count(network); i++)
		create_host(&network->hosts[i]);
	for (unsigned i = 0; i < borrowers * (peers + 1); i++) {
		unsigned borrower = i / (peers + 1), place = i % (peers + 1);
		struct endpoint *endpoint = &network->endpoints[borrower];
		struct host *host = &network->hosts[place < peers ? place : peers + borrower];
		struct link *link = &endpoint->links[place];
		*link = (struct link){
			.host = host,
			.endpoint = endpoint,
			.client = { { (uint8_t)i },
				    "borrower",
				    host->one_sided ? &fake_exposer : NULL },
			.state = place < peers && one_in(6) ? LINK_IDLE : LINK_DOWN,
		};
		list_init(&link->late);
		if (link->state == LINK_DOWN && !one_in(6))
			link_connect(link);
	}
	return network;
}

void network_destroy(struct network *network)
{
	for (unsigned i = 0; i < host_count(network); i++)
		kill_lender(network, i);
	return_memory(network);
}

struct rpc network_rpc(struct network *network, unsigned borrower)
{
	return (struct rpc){ &fake_ops, &network->endpoints[borrower] };
}

static void set_budget(struct host *host, uint64_t bytes, uint64_t grace)
{
	note("budget", bytes, grace, 0);
	while (lender_set_budget(host->lender, bytes, grace))
		continue;
	host->tend_at = 0;
	require(grace || lender_report(host->lender).bytes <= bytes,
		"a lender holds more than its budget");
}

/* What the lender's own daemon does. */
static void look_after(struct host *host)
{
	uint64_t limit = host->options.limit_bytes;
	host->busy++;
	if (strikes(FAULT_SHRINK))
		set_budget(host, draw(limit), one_in(3) ? 0 : draw(SECOND));
	else if (one_in(8))
		set_budget(host, limit, 0);
	if (one_in(256))
		lender_go_lazy(host->lender);
	if (world.now >= host->tend_at)
		host->tend_at = lender_maintain(host->lender);
	host->busy--;
}

static void step_link(struct link *link)
{
	if (link->partitioned ? one_in(3) : strikes(FAULT_PARTITION))
		link->partitioned = !link->partitioned;
	if (link->partitioned ? one_in(3) : strikes(FAULT_RESET))
		link_break(link);
	else if (link->state == LINK_DOWN)
		link_connect(link);
	else
		link_deliver_late(link);
}

void network_step(struct network *network)
{
	unsigned index = (unsigned)draw(host_count(network));
	struct host *host = &network->hosts[index];
	if (host->busy)
		return;
	if (!host->lender) {
		start_lender(host);
	} else if (strikes(FAULT_KILL)) {
		kill_lender(network, index);
	} else if (host->frozen ? one_in(3) : strikes(FAULT_FREEZE)) {
		host->frozen = !host->frozen;
	} else if (!host->frozen) {
		look_after(host);
		struct link *link =
			link_between(network, (unsigned)draw(network->borrowers), index);
		if (link)
			step_link(link);
	}
}

void network_kill_peers(struct network *network)
{
	for (unsigned index = 0; index < network->peers; index++)
		kill_lender(network, index);
}

void network_heal(struct network *network)
{
	for (unsigned index = 0; index < host_count(network); index++) {
		struct host *host = &network->hosts[index];
		host->frozen = false;
		if (!host->lender)
			start_lender(host);
		set_budget(host, host->options.limit_bytes, 0);
		for (unsigned i = 0; i < network->borrowers; i++) {
			struct link *link = link_between(network, i, index);
			if (!link)
				continue;
			link->partitioned = false;
			link_connect(link);
			link_deliver_late(link);
		}
	}
}

void network_tend(struct network *network)
{
	for (struct host *host = network->hosts; host < network->hosts + host_count(network);
	     host++)
		if (host->lender)
			host->tend_at = lender_maintain(host->lender);
}

struct lender_report network_report(struct network *network)
{
	struct lender_report sum = { 0 };
	for (unsigned i = 0; i < host_count(network); i++) {
		struct lender_report report = lender_report(network->hosts[i].lender);
		sum.bytes += report.bytes;
		sum.pages += report.pages;
	}
	return sum;
}
