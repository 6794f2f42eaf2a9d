/* cache/policy/rules.h: the choices of policy that the config file makes and the borrower
 * follows. */
#pragma once

#include "base/util.h"
#include "cache/policy/replace.h"
#include "cache/wire/quota_messages.h"

enum strategy { STRATEGY_NON_INCLUSIVE, STRATEGY_EXCLUSIVE };
enum filter { FILTER_AUTO, FILTER_ON, FILTER_OFF };

/* The name of class 0. */
#define DEFAULT_CLASS "default"

enum { CLASS_NAME_MAX = 63 };

struct class_rule {
	char name[CLASS_NAME_MAX + 1];
	uint64_t min_bytes, max_bytes; /* NO_MAXIMUM for none */
	enum replace_policy policy;
	bool never; /* it is not pooled at all */
};
