/* fs/fuse/fuseblk.h: mounts FUSE on an empty loop device. From Linux 6.18, and until a daemon could
 * ask for it, that is the only kind of mount whose syncfs reaches the daemon. */
#pragma once

/* `options` is a list for libfuse. Returns the connection's descriptor; or an error, with nothing
 * mounted, if this kernel has no use for such a mount or the process may not make one. */
int fuseblk_mount(const char *mountpoint, const char *options);
