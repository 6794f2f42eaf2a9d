/* fs/ops/operations.h: the FUSE handlers. Each file adds its own to the table. A handler replies
 * exactly once, and after that touches no inode that it does not hold. */
#pragma once

#include <fuse_lowlevel.h>

void add_namespace_operations(struct fuse_lowlevel_ops *operations);
void add_attribute_operations(struct fuse_lowlevel_ops *operations);
void add_open_operations(struct fuse_lowlevel_ops *operations);
void add_readdir_operations(struct fuse_lowlevel_ops *operations);
void add_data_operations(struct fuse_lowlevel_ops *operations);
