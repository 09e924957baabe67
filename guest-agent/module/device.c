// SPDX-License-Identifier: GPL-2.0-or-later
/* /dev/vmtier, as uapi.h describes it. Pages are hidden only while it is open. */
#include "guest.h"

#include <linux/capability.h>
#include <linux/fs.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/sched/signal.h>
#include <linux/uaccess.h>

#include "uapi.h"

#define FRAMES_PER_PAGE (PAGE_SIZE >> VMTIER_GUEST_FRAME_SHIFT)

static atomic_t is_open;

static unsigned long end_of_ram_pfn(void)
{
    unsigned long end = 0;
    int node;

    for_each_online_node (node)
        end = max(end, node_end_pfn(node));
    return end;
}

static int apply(const struct vmtier_guest_extent *extent)
{
    u64 limit = (u64)end_of_ram_pfn() * FRAMES_PER_PAGE;
    unsigned long pfn, end;
    int error;

    if (extent->evicted > 1)
        return -EINVAL;
    if (extent->first >= limit || !extent->count)
        return 0;
    pfn = extent->first / FRAMES_PER_PAGE;
    end = DIV_ROUND_UP(min(extent->first + extent->count, limit), FRAMES_PER_PAGE);

    error = extent->evicted ? frames_prepare(pfn, end) : 0;
    if (error)
        return error;
    mutex_lock(&vmtier_lock);
    frames_mark(pfn, end, extent->evicted);
    mutex_unlock(&vmtier_lock);
    return 0;
}

static ssize_t device_write(struct file *file, const char __user *data, size_t size, loff_t *pos)
{
    struct vmtier_guest_extent extent;
    size_t done;

    if (size % sizeof(extent))
        return -EINVAL;
    for (done = 0; done < size; done += sizeof(extent)) {
        int error;

        if (fatal_signal_pending(current))
            error = -EINTR;
        else if (copy_from_user(&extent, data + done, sizeof(extent)))
            error = -EFAULT;
        else
            error = apply(&extent);
        if (error)
            return done ? (ssize_t)done : error;
    }
    return done;
}

static void reset(void)
{
    mutex_lock(&vmtier_lock);
    frames_reset();
    cgroups_drop_all();
    mutex_unlock(&vmtier_lock);
}

static long device_ioctl(struct file *file, unsigned int command, unsigned long argument)
{
    struct vmtier_guest_status status = {.version = VMTIER_GUEST_VERSION};

    switch (command) {
    case VMTIER_GUEST_STATUS:
        mutex_lock(&vmtier_lock);
        status.hidden_bytes = (u64)frames_hidden() << PAGE_SHIFT;
        mutex_unlock(&vmtier_lock);
        return copy_to_user((void __user *)argument, &status, sizeof(status)) ? -EFAULT : 0;
    case VMTIER_GUEST_RESET:
        reset();
        return 0;
    default:
        return -ENOTTY;
    }
}

static int device_open(struct inode *inode, struct file *file)
{
    int error;

    if (!capable(CAP_SYS_ADMIN))
        return -EPERM;
    if (atomic_xchg(&is_open, 1))
        return -EBUSY;
    error = relief_start();
    if (error) {
        atomic_set_release(&is_open, 0);
        return error;
    }
    return stream_open(inode, file);
}

static int device_release(struct inode *inode, struct file *file)
{
    reset();
    relief_stop();
    mutex_lock(&vmtier_lock);
    frames_free();
    mutex_unlock(&vmtier_lock);
    atomic_set_release(&is_open, 0);
    return 0;
}

static const struct file_operations device_operations = {
    .owner = THIS_MODULE,
    .open = device_open,
    .release = device_release,
    .write = device_write,
    .unlocked_ioctl = device_ioctl,
    .compat_ioctl = compat_ptr_ioctl,
};

static struct miscdevice device = {
    .minor = MISC_DYNAMIC_MINOR,
    .name = "vmtier",
    .fops = &device_operations,
    .mode = 0600,
};

static int __init vmtier_init(void)
{
    int error = cgroups_init();

    if (error)
        return error;
    error = misc_register(&device);
    if (error)
        cgroups_exit();
    return error;
}

/* An open device pins the module, so nothing is hidden by now. */
static void __exit vmtier_exit(void)
{
    misc_deregister(&device);
    cgroups_exit();
}

module_init(vmtier_init);
module_exit(vmtier_exit);
MODULE_DESCRIPTION("Keeps pages that the vmtier host has evicted out of the guest's swap");
MODULE_LICENSE("GPL");
