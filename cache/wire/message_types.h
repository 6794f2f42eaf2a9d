/* cache/wire/message_types.h: the number of every request that one node makes of another. */
#pragma once

enum message_type {
	/* ---- Private pages: messages.h ---- */

	/* Up to BATCH_PAGES page_refs. Reply: a get_reply, and a run of the pages found. */
	MESSAGE_GET = 1,
	/* An exchange_request, then page_refs for its hits, frees and puts, with a run of the pages
	 * put. Reply: an exchange_reply, page_refs for the puts and notices, then the windows. */
	MESSAGE_EXCHANGE = 2,
	/* Empty. Reply: one page of filler, so that it takes as long as a small get. */
	MESSAGE_PROBE = 3,
	/* Empty, as is its reply. The borrower is ending, and its pages can go. */
	MESSAGE_GOODBYE = 4,

	/* ---- Classes: quota_messages.h ---- */

	/* A quota_request, then a class_statement for each class in use. Reply: a quota_reply, then
	 * a quota_status for each statement. */
	MESSAGE_QUOTA = 16,
	/* Up to BATCH_PAGES page_refs, each with the class that its page is now in. Reply: the same
	 * refs with their new slots, NO_SLOT for a page that is gone. A page also gets a new slot
	 * if its chunk is leaving. One with REF_PACKING is not in its class yet: ask again. */
	MESSAGE_REFILE = 17,

	/* ---- Volumes: volume_messages.h ---- */

	/* A status_request. Reply: a status_reply. */
	MESSAGE_STATUS = 5,
	/* A shared_get, then up to BATCH_PAGES names. Reply: a shared_get_reply with a salt for
	 * each page found, and a run of them. */
	MESSAGE_SHARED_GET = 6,
	/* A shared_put with up to BATCH_PAGES entries, and a run of those that have a salt.
	 * Reply: 8 bytes, with bit N set if the Nth entry's page is kept. */
	MESSAGE_SHARED_PUT = 7,
	/* A survey_request with up to SURVEY_EXTENTS entries. Reply: 8 bytes for each, with the
	 * bits of the pages that the home had. */
	MESSAGE_SURVEY = 8,
	/* A curves_request. Reply: a home_curve for each class of the volume that has one. */
	MESSAGE_CURVES = 18,
	/* From a mount to its own node's lender: a job_copies for each of up to COPIES_JOBS_MAX
	 * jobs. Reply: 8 bytes for each, with the bytes that it may keep, or COPIES_UNTRACKED. */
	MESSAGE_COPIES = 19,

	/* ---- To the node, and not its lender ---- */

	/* See node/cluster/address_probe.h. */
	MESSAGE_ADDRESS_PROBE = 24,
	/* A token of 8 bytes, 0 at first. Reply: the token to come back with and, once the node
	 * has gathered it, its summary in JSON. */
	MESSAGE_SUMMARY = 28,
};
