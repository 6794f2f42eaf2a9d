lendfs(8)

# NAME

lendfs - cache a directory in the idle RAM of a cluster

# SYNOPSIS

*lendfs* [_OPTIONS_] _DIR_++
*lendfs* [_OPTIONS_] _SOURCE_ _MOUNTPOINT_++
*lendfs* [_OPTIONS_] *--lend-only*++
*lendfs* [_OPTIONS_] *--check* [_DIR_]

# DESCRIPTION

*lendfs* mounts over _DIR_, or shows _SOURCE_ at _MOUNTPOINT_. Clean pages that
fall out of this node's page cache go to its peers' spare memory, and come back
over RDMA or TCP instead of from the storage. It lends this node's spare memory
in turn, and returns it as soon as local programs need it.

Writes go straight through, so unmounting leaves the directory as it would have
been. Each page from a peer is verified, and one that is late or wrong is read
from the storage. A change made behind the mount is seen at the next open or
lock.

The command returns once the mount works, and the daemon then logs to syslog.
Mount before the workload starts: a program that already has the directory or
its files open stays beneath the mount.

If the daemon dies, a small process named *lend-watchdog* unmounts. The plain
directory is then back, with every write that had returned, but files that were
open fail with ENOTCONN until they are opened again.

A mount lends from a process named *lendfs-lender*, which is the OOM killer's
first choice. Its end costs only misses, and the daemon starts another.

# OPTIONS

*-c*, *--config* _FILE_
	The config file; see *lendfs.conf*(5). If the default one does not exist,
	the directory is mounted with no peers.

*-f*, *--foreground*
	Stay in the foreground, and log to standard error.

*-o* _OPTION_[,_OPTION_...]
	_KEY_=_VALUE_ overrides a node or cache key, and *config=*_FILE_ stands for
	*-c*. The mount options are *ro*, *rw*, *suid*, *nosuid*, *dev*, *nodev*,
	*exec*, *noexec*, *atime*, *noatime*, *sync*, *async*, *dirsync*, *allow_other*,
	*allow_root*, *default_permissions*, *fsname=*_NAME_ and the SELinux
	contexts. Those meant for *mount*(8) or systemd, such as *nofail*,
	*\_netdev* and *x-systemd.\**, are accepted. Any other is an error.

	Mounted by root, the directory is open to all users, each with their own
	rights, and is *ro*, *nosuid*, *nodev* or *noexec* if the one beneath is.

*--lend-only*
	Lend RAM, and mount nothing.

*--check*
	Check the config file, and print the settings in effect on this node, and
	for _DIR_.

*-h*, *--help*
	Show the usage and the keys.

*-V*, *--version*
	Show the version.

# STARTING AT BOOT

*lendfs@.service* mounts over the directory that its instance names, after that
directory's own mount and the network:

```
systemctl enable --now lendfs@data          # /data
systemctl enable --now lendfs@srv-models    # /srv/models
```

*lendfs-lend.service* only lends. Or use _/etc/fstab_:

```
/data  /data  fuse.lendfs  nofail,_netdev  0  0
```

systemd takes only one fstab line for each mount point. Where _/data_ has one
already, use the service.

# SIGNALS

*SIGTERM*, *SIGINT*
	Unmount, even with files open, and exit. *umount* _DIR_ and
	*fusermount3 -u* _DIR_ also end the daemon, but refuse while files are open.

*SIGHUP*
	Read the config file and the secret again, as *lendfsctl reload* does.

# ENVIRONMENT

*LENDFS_RUNTIME_DIR*
	The directory for the control socket.

*NOTIFY_SOCKET*
	Where to report readiness; see *sd_notify*(3).

# FILES

_/etc/lendfs/lendfs.conf_
	The config file. _lendfs.conf.example_ lies beside it.

_/etc/lendfs/secret_
	The cluster's secret.

_/run/lendfs/PID.sock_
	The control socket of a daemon that root started.

# EXIT STATUS

0 for success, 1 for failure, and 2 for wrong usage or a bad config file.

# SEE ALSO

*lendfsctl*(8), *lendfs.conf*(5), *mount*(8), and the manual in
_/usr/share/doc/lendfs_.
