/* net/rdma.c: the transport table over verbs. */
#include "net/transport.h"

bool rdma_available(void)
{
	return false;
}

const struct transport rdma_transport = { .name = "rdma" };
