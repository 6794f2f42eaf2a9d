#include "common/cluster/peer_table.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/util.h"

/* The rows in the list's order, before they have ids. */
struct unnumbered_rows {
	struct peer_table_row *at;
	unsigned count, limit, left_out;
	struct peer_table_row *own;
};

static bool same_address(const struct peer_table_row *a, const struct peer_table_row *b)
{
	return a->numeric[0] && a->address.port == b->address.port &&
	       !strcmp(a->numeric, b->numeric);
}

static bool same_name(const struct peer_table_row *a, const struct peer_table_row *b)
{
	return !strcmp(a->name, b->name);
}

static struct peer_table_row *add(struct unnumbered_rows *rows, const struct peer_table_row *row)
{
	if (rows->count == rows->limit) {
		rows->left_out++;
		return NULL;
	}
	rows->at[rows->count] = *row;
	return &rows->at[rows->count++];
}

/* One that is told not to listen is at none of its machine's addresses. */
static bool may_listen(const struct local_node *local)
{
	return local->listen.mode != LISTEN_OFF || local->listen.automatic;
}

static void add_one(struct unnumbered_rows *rows, const struct peer_list *list, unsigned entry)
{
	const struct peer_list_entry *listed = &list->at[entry];
	struct peer_table_row row = { .address = listed->address, .entry = entry };
	memcpy(row.name, listed->name, sizeof(row.name));
	if (listed->numeric)
		snprintf(row.numeric, sizeof(row.numeric), "%.45s", listed->address.host);
	else if (listed->hosts.count == 1)
		host_format(&listed->hosts.at[0], row.numeric);
	struct peer_table_row *added = add(rows, &row);

	const struct local_node *local = &list->local;
	/* A node that was given another name may be a second daemon beside the one listed. */
	bool by_address = listed->match.kind == MATCH_ALL &&
			  (local->name_is_guess || listening_is_exact(&local->listen));
	bool by_guess = !listed->hosts.count && !strcmp(local->name, listed->name);
	if (local_node_is_named(local, listed->name) || (!rows->own && (by_address || by_guess)))
		rows->own = added;
}

static void add_many(struct unnumbered_rows *rows, const struct peer_list *list, unsigned entry)
{
	const struct peer_list_entry *listed = &list->at[entry];
	unsigned earlier = rows->count;
	for (unsigned i = 0; i < listed->hosts.count; i++) {
		struct peer_table_row row = { .address.port = listed->address.port,
					      .entry = entry };
		char name[sizeof(row.name) + sizeof(row.numeric)];
		int room = NET_NAME_MAX - 1 -
			   (int)strlen(host_format(&listed->hosts.at[i], row.numeric));
		snprintf(name, sizeof(name), "%.*s@%s", room, listed->name, row.numeric);
		memcpy(row.name, name, strlen(name));
		memcpy(row.address.host, row.numeric, sizeof(row.numeric));

		struct peer_table_row *added = NULL;
		for (unsigned other = 0; other < earlier && !added; other++)
			if (same_address(&row, &rows->at[other]) ||
			    same_name(&row, &rows->at[other]))
				added = &rows->at[other];
		added = added ?: add(rows, &row);
		if (!rows->own && listed->match.kind == MATCH_ONE && listed->match.at == i &&
		    may_listen(&list->local))
			rows->own = added;
	}
}

/* A node that has an entry of its own goes by that, though it be one of many too. */
static int collect_rows(const struct peer_list *list, struct unnumbered_rows *rows)
{
	uint64_t most = 0;
	for (unsigned i = 0; i < list->count; i++)
		most += list->at[i].hosts.count ?: 1;
	*rows = (struct unnumbered_rows){ .limit = (unsigned)min_u64(most, RPC_PEERS_MAX) };
	rows->at = calloc(rows->limit + 1, sizeof(*rows->at));
	if (!rows->at)
		return -ENOMEM;
	for (unsigned i = 0; i < list->count; i++)
		if (!peer_list_is_many(list, &list->at[i]))
			add_one(rows, list, i);
	for (unsigned i = 0; i < list->count; i++)
		if (peer_list_is_many(list, &list->at[i]))
			add_many(rows, list, i);
	return 0;
}

static void assign_id(struct peer_table *table, unsigned peer_id, struct peer_table_row *row)
{
	table->at[peer_id] = *row;
	table->id_count = (unsigned)max_u64(table->id_count, peer_id + 1);
	table->peer_count += peer_id != OWN_PEER_ID;
	row->name[0] = '\0';
}

/* A name that has gained an address is one node until a peer says otherwise. By then, only the
 * address that it used to have tells which of the many has our pages. */
static void keep_id(struct peer_table *table, unsigned peer_id, struct peer_table_row *row,
		    const struct peer_table_row *before)
{
	if (!row->numeric[0])
		memcpy(row->numeric, before->numeric, sizeof(row->numeric));
	assign_id(table, peer_id, row);
}

static void keep_ids(struct peer_table *table, const struct peer_table *before,
		     struct unnumbered_rows *rows,
		     bool (*same)(const struct peer_table_row *, const struct peer_table_row *))
{
	for (struct peer_table_row *row = rows->at; row < rows->at + rows->count; row++)
		for (unsigned peer_id = 0; row->name[0] && peer_id < before->id_count; peer_id++)
			if (peer_table_has_peer(before, peer_id) && !table->at[peer_id].name[0] &&
			    same(row, &before->at[peer_id]))
				keep_id(table, peer_id, row, &before->at[peer_id]);
}

/* Takes no id that a peer has in `avoided`. */
static void assign_new_ids(struct peer_table *table, const struct peer_table *avoided,
			   struct unnumbered_rows *rows)
{
	unsigned peer_id = OWN_PEER_ID + 1;
	for (struct peer_table_row *row = rows->at; row < rows->at + rows->count; row++) {
		if (!row->name[0])
			continue;
		while (peer_table_has_peer(table, peer_id) || peer_table_has_peer(avoided, peer_id))
			peer_id++;
		if (peer_id < RPC_PEER_IDS_MAX)
			assign_id(table, peer_id, row);
	}
}

int peer_table_build(const struct peer_list *list, const struct peer_table *before,
		     struct peer_table *out)
{
	struct unnumbered_rows rows;
	*out = (struct peer_table){ .id_count = OWN_PEER_ID + 1 };
	if (!collect_rows(list, &rows))
		out->at = calloc(before->id_count + rows.count + 1, sizeof(*out->at));
	if (out->at) {
		out->left_out = rows.left_out;
		if (rows.own)
			assign_id(out, OWN_PEER_ID, rows.own);
		keep_ids(out, before, &rows, same_name);
		keep_ids(out, before, &rows, same_address);
		/* An id that changes hands at once is taken for the same node's, until its lender
		 * says otherwise. So that is left for when there is no other. */
		assign_new_ids(out, before, &rows);
		assign_new_ids(out, out, &rows);
	}
	free(rows.at);
	return out->at ? 0 : -ENOMEM;
}

void peer_table_free(struct peer_table *table)
{
	free(table->at);
	*table = (struct peer_table){ 0 };
}

bool peer_table_has_peer(const struct peer_table *table, unsigned peer_id)
{
	return peer_id != OWN_PEER_ID && peer_id < table->id_count && table->at[peer_id].name[0];
}

void peer_table_give(const struct peer_table *table, const char *own_name, struct net *net)
{
	static struct net_peer peers[RPC_PEER_IDS_MAX]; /* only the part in use takes memory */
	peers[OWN_PEER_ID].name = own_name;
	for (unsigned i = OWN_PEER_ID + 1; i < table->id_count; i++) {
		const struct peer_table_row *row = &table->at[i];
		peers[i] = (struct net_peer){ row->name[0] ? row->name : NULL,
					      { row->address.host, row->address.port } };
	}
	net_set_peers(net, peers, table->id_count);
}
