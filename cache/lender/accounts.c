/* Whom the lender holds pages for: an account for each borrower, and the tenants. */
#include "cache/lender/state.h"

#include <stdio.h>
#include <stdlib.h>

#define FORGOTTEN_AFTER (600 * SECOND)
enum { ACCOUNTS_MAX = 4096, VOLUME_TENANTS_MAX = 1024 };

static struct tenant *add_tenant(struct lender *lender)
{
	struct tenant *tenant = tenant_create(&lender->arena, random_next(&lender->random));
	if (tenant) {
		tenant->used_at = lender->options.now();
		list_append(&lender->tenants, &tenant->link);
	}
	return tenant;
}

static void remove_tenant(struct lender *lender, struct tenant *tenant)
{
	if (!tenant->account)
		table_remove(&lender->tenants_by_volume, &tenant->by_volume);
	list_remove(&tenant->link);
	tenant_destroy(tenant);
}

/* They go first in the list, where lender_free_departed finds them without a search. */
void lender_empty_account(struct lender *lender, struct account *account)
{
	for (unsigned i = 0; i < CLASSES_MAX; i++) {
		struct tenant *tenant = account->tenants[i];
		if (!tenant)
			continue;
		tenant->account = &lender->departed;
		list_remove(&tenant->link);
		list_prepend(&lender->tenants, &tenant->link);
		account->tenants[i] = NULL;
	}
	queue_clear(&account->notices);
	event_signal(&lender->wakeup);
}

/* A tenant with chunks under notice stays until those have gone, as they will by themselves. */
bool lender_free_departed(struct lender *lender)
{
	list_for_each (at, &lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (tenant->account != &lender->departed)
			break;
		if (tenant->chunk_count)
			lender_drop_chunk(lender, list_first(&tenant->chunks, struct chunk, link));
		else if (!tenant->leaving_chunks)
			remove_tenant(lender, tenant);
		else
			continue;
		return true;
	}
	return false;
}

static void remove_account(struct lender *lender, struct account *account)
{
	lender_empty_account(lender, account);
	table_remove(&lender->accounts_by_id, &account->by_id);
	list_remove(&account->link);
	free(account);
}

static bool remove_a_disconnected_account(struct lender *lender)
{
	list_for_each (at, &lender->accounts) {
		struct account *account = container_of(at, struct account, link);
		if (!account->connections) {
			remove_account(lender, account);
			return true;
		}
	}
	return false;
}

struct account *lender_account(struct lender *lender, const struct rpc_client *client)
{
	uint64_t key;
	memcpy(&key, client->id, sizeof(key));
	struct table_item *item = table_find(&lender->accounts_by_id, key);
	for (; item; item = table_find_next(item)) {
		struct account *account = container_of(item, struct account, by_id);
		if (!memcmp(account->id, client->id, sizeof(account->id)))
			return account;
	}

	if (lender->accounts_by_id.count == ACCOUNTS_MAX && !remove_a_disconnected_account(lender))
		return NULL;
	struct account *account = calloc(1, sizeof(*account));
	if (!account)
		return NULL;
	memcpy(account->id, client->id, sizeof(account->id));
	snprintf(account->name, sizeof(account->name), "%s", client->name);
	account->tenancy = random_next(&lender->random) | 1;
	account->left_at = lender->options.now();
	queue_init(&account->notices, sizeof(struct page_ref));
	table_insert(&lender->accounts_by_id, &account->by_id, key);
	list_append(&lender->accounts, &account->link);
	return account;
}

struct tenant *lender_tenant(struct lender *lender, struct account *account, unsigned class)
{
	if (class >= CLASSES_MAX)
		return NULL;
	if (!account->tenants[class] && (account->tenants[class] = add_tenant(lender)))
		account->tenants[class]->account = account;
	return account->tenants[class];
}

struct tenant *lender_find_volume_tenant(const struct lender *lender, uint64_t volume, uint32_t key)
{
	struct table_item *item = table_find(&lender->tenants_by_volume, volume);
	for (; item; item = table_find_next(item)) {
		struct tenant *tenant = container_of(item, struct tenant, by_volume);
		if (tenant->class_key == key)
			return tenant;
	}
	return NULL;
}

uint64_t lender_volume_pages(const struct lender *lender, uint64_t volume)
{
	uint64_t pages = 0;
	struct table_item *item = table_find(&lender->tenants_by_volume, volume);
	for (; item; item = table_find_next(item)) {
		const struct tenant *tenant = container_of(item, struct tenant, by_volume);
		pages += tenant->pages + tenant->leaving_pages;
	}
	return pages;
}

struct tenant *lender_volume_tenant(struct lender *lender, uint64_t volume,
				    const struct class_quota *quota)
{
	struct tenant *tenant = lender_find_volume_tenant(lender, volume, quota->key);
	if (!tenant) {
		if (lender->tenants_by_volume.count == VOLUME_TENANTS_MAX ||
		    !(tenant = add_tenant(lender)))
			return NULL;
		tenant->shared = lender->shared;
		tenant->volume = volume;
		tenant->class_key = quota->key;
		table_insert(&lender->tenants_by_volume, &tenant->by_volume, volume);
	}
	tenant_set_quota(tenant, quota, lender->options.now());
	return tenant;
}

void lender_expire_accounts(struct lender *lender, uint64_t now)
{
	list_for_each (at, &lender->accounts) {
		struct account *account = container_of(at, struct account, link);
		if (!account->connections && now >= account->left_at + FORGOTTEN_AFTER)
			remove_account(lender, account);
	}
	list_for_each (at, &lender->tenants) {
		struct tenant *tenant = container_of(at, struct tenant, link);
		if (!tenant->account && !tenant->chunk_count && !tenant->leaving_chunks &&
		    now >= tenant->used_at + FORGOTTEN_AFTER)
			remove_tenant(lender, tenant);
	}
}

void lender_destroy_accounts(struct lender *lender)
{
	list_for_each (at, &lender->accounts)
		remove_account(lender, container_of(at, struct account, link));
	list_for_each (at, &lender->tenants)
		remove_tenant(lender, container_of(at, struct tenant, link));
}
