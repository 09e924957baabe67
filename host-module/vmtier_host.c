// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Reads and clears the EPT or NPT accessed bits of a KVM VM, through the hook that KVM gives the
 * kernel's own page ageing, and lists its memory slots. It changes nothing else. host-module.h has
 * the interface.
 */
#include <linux/bitmap.h>
#include <linux/capability.h>
#include <linux/file.h>
#include <linux/kvm_host.h>
#include <linux/magic.h>
#include <linux/module.h>
#include <linux/proc_fs.h>
#include <linux/sched/mm.h>
#include <linux/sched/signal.h>
#include <linux/uaccess.h>

#include "host-module.h"

/* A VM that cannot go away: the file holds its struct kvm, and a user count its page tables. */
struct held_vm {
    struct file *file;
    struct kvm *kvm;
};

enum mapping {
    MAPPED_NOT,
    MAPPED_SMALL,
    MAPPED_HUGE,
};

/* Newer kernels keep file_is_kvm() to KVM. Only the kernel names the files of anon_inodefs. */
static bool is_kvm_vm(struct file *file)
{
    struct dentry *dentry = file->f_path.dentry;

    return dentry->d_sb->s_magic == ANON_INODE_FS_MAGIC && !strcmp(dentry->d_name.name, "kvm-vm");
}

static int hold_vm(int fd, struct held_vm *vm)
{
    int error = -EBADF;

    /* This refuses an O_PATH descriptor, which has the name and no VM. */
    vm->file = fget(fd);
    if (!vm->file)
        return error;
    if (is_kvm_vm(vm->file)) {
        vm->kvm = vm->file->private_data;
        /* They differ if kvm.ko was not built from the headers that this module was. */
        if (vm->kvm->mm && vm->kvm->mmu_notifier.mm == vm->kvm->mm)
            error = mmget_not_zero(vm->kvm->mm) ? 0 : -ESRCH;
    }
    if (error)
        fput(vm->file);
    return error;
}

static void release_vm(struct held_vm *vm)
{
    mmput(vm->kvm->mm);
    fput(vm->file);
}

static enum mapping walk_to_pmd(struct mm_struct *mm, unsigned long address)
{
    pgd_t pgd = READ_ONCE(*pgd_offset(mm, address));
    p4d_t p4d;
    pud_t pud;
    pmd_t pmd;

    if (pgd_none(pgd))
        return MAPPED_NOT;
    p4d = READ_ONCE(*p4d_offset(&pgd, address));
    if (!p4d_present(p4d))
        return MAPPED_NOT;
    pud = READ_ONCE(*pud_offset(&p4d, address));
    /* The pages of hugetlb's 1 GiB never move, and are asked about like small ones. */
    if (!pud_present(pud) || pud_leaf(pud))
        return pud_present(pud) ? MAPPED_SMALL : MAPPED_NOT;
    pmd = READ_ONCE(*pmd_offset(&pud, address));
    if (!pmd_present(pmd))
        return MAPPED_NOT;
    return pmd_leaf(pmd) ? MAPPED_HUGE : MAPPED_SMALL;
}

/* No page table is freed while a CPU has interrupts off, so QEMU's mmap_lock is not needed. */
static enum mapping mapping_at(struct mm_struct *mm, unsigned long address)
{
    enum mapping mapping;
    unsigned long flags;

    local_irq_save(flags);
    mapping = walk_to_pmd(mm, address);
    local_irq_restore(flags);
    return mapping;
}

/* Takes mmu_lock for this one call, and flushes no TLB. */
static bool test_and_clear(struct kvm *kvm, unsigned long address, unsigned long frames)
{
    return kvm->mmu_notifier.ops->clear_young(&kvm->mmu_notifier, kvm->mm, address,
                                              address + frames * PAGE_SIZE);
}

/* Frames first to end - 1 lie under one PMD. */
static void scan_piece(struct kvm *kvm, unsigned long base, unsigned int first, unsigned int end,
                       unsigned long *accessed, unsigned long *huge)
{
    unsigned long address = base + first * PAGE_SIZE;
    enum mapping mapping = mapping_at(kvm->mm, address);
    unsigned int frame = find_next_bit(accessed, end, first);

    if (mapping == MAPPED_SMALL) {
        for (; frame < end; frame = find_next_bit(accessed, end, frame + 1)) {
            if (!test_and_clear(kvm, base + frame * PAGE_SIZE, 1))
                __clear_bit(frame, accessed);
        }
        return;
    }
    if (mapping == MAPPED_HUGE)
        bitmap_set(huge, first, end - first);
    /* The whole range, since KVM may map a huge page in small parts, as it does in a migration. */
    if (mapping == MAPPED_NOT || frame >= end || !test_and_clear(kvm, address, end - first))
        bitmap_clear(accessed, first, end - first);
}

static int scan_range(const struct vmtier_host_scan *scan, unsigned long *accessed,
                      unsigned long *huge)
{
    struct held_vm vm;
    unsigned int first, end;
    int error = hold_vm(scan->vm_fd, &vm);

    if (error)
        return error;
    for (first = 0; first < scan->frames && !error; first = end) {
        unsigned long offset = pte_index(scan->host_address + first * PAGE_SIZE);

        end = min_t(unsigned long, scan->frames, first + PTRS_PER_PTE - offset);
        scan_piece(vm.kvm, scan->host_address, first, end, accessed, huge);
        cond_resched();
        if (fatal_signal_pending(current))
            error = -EINTR;
    }
    release_vm(&vm);
    return error;
}

static long scan(const void __user *argument)
{
    struct vmtier_host_scan scan;
    unsigned long *accessed, *huge;
    size_t words;
    int error;

    if (copy_from_user(&scan, argument, sizeof(scan)))
        return -EFAULT;
    if (!scan.frames || scan.frames > VMTIER_HOST_MAX_FRAMES || !PAGE_ALIGNED(scan.host_address) ||
        scan.host_address > TASK_SIZE_MAX - scan.frames * PAGE_SIZE)
        return -EINVAL;

    words = BITS_TO_LONGS(scan.frames);
    accessed = kcalloc(2 * words, sizeof(long), GFP_KERNEL);
    if (!accessed)
        return -ENOMEM;
    huge = accessed + words;
    if (copy_from_user(accessed, u64_to_user_ptr(scan.accessed), words * sizeof(long))) {
        error = -EFAULT;
    } else {
        accessed[words - 1] &= BITMAP_LAST_WORD_MASK(scan.frames);
        error = scan_range(&scan, accessed, huge);
    }
    if (!error &&
        (copy_to_user(u64_to_user_ptr(scan.accessed), accessed, words * sizeof(long)) ||
         (scan.huge && copy_to_user(u64_to_user_ptr(scan.huge), huge, words * sizeof(long)))))
        error = -EFAULT;
    kfree(accessed);
    return error;
}

/* Returns how many there are. */
static u32 list_slots(struct kvm *kvm, struct vmtier_host_slot *list, u32 room)
{
    int index = srcu_read_lock(&kvm->srcu);
    struct kvm_memslots *slots = kvm_memslots(kvm);
    struct kvm_memory_slot *slot;
    u32 count = 0;
    int bucket;

    kvm_for_each_memslot (slot, bucket, slots) {
        if (slot->id >= KVM_USER_MEM_SLOTS || slot->flags & KVM_MEMSLOT_INVALID)
            continue;
        if (count < room)
            list[count] = (struct vmtier_host_slot){
                .guest_address = slot->base_gfn << PAGE_SHIFT,
                .host_address = slot->userspace_addr,
                .size_bytes = slot->npages << PAGE_SHIFT,
            };
        count++;
    }
    srcu_read_unlock(&kvm->srcu, index);
    return count;
}

static long get_slots(struct vmtier_host_slots __user *argument)
{
    struct vmtier_host_slots request;
    struct vmtier_host_slot *list;
    struct held_vm vm;
    u32 count;
    int error;

    if (copy_from_user(&request, argument, sizeof(request)))
        return -EFAULT;
    if (request.count > VMTIER_HOST_MAX_SLOTS)
        return -EINVAL;
    /* Not straight to the caller: a page fault there would hold up a change of the slots. */
    list = kvcalloc(request.count, sizeof(*list), GFP_KERNEL);
    if (!list)
        return -ENOMEM;
    error = hold_vm(request.vm_fd, &vm);
    if (!error) {
        count = list_slots(vm.kvm, list, request.count);
        release_vm(&vm);
        if (put_user(count, &argument->count) ||
            copy_to_user(u64_to_user_ptr(request.slots), list,
                         min(count, request.count) * sizeof(*list)))
            error = -EFAULT;
    }
    kvfree(list);
    return error;
}

static long host_ioctl(struct file *file, unsigned int command, unsigned long argument)
{
    if (!capable(CAP_SYS_ADMIN))
        return -EPERM;
    switch (command) {
    case VMTIER_HOST_GET_VERSION:
        return VMTIER_HOST_VERSION;
    case VMTIER_HOST_SCAN:
        return scan((void __user *)argument);
    case VMTIER_HOST_GET_SLOTS:
        return get_slots((void __user *)argument);
    default:
        return -ENOTTY;
    }
}

/*
 * A file of /proc, not a device: it needs no udev, a service's device list cannot miss it for
 * having been loaded later, and an open descriptor does not keep the module from being replaced.
 */
static const struct proc_ops host_operations = {
    .proc_open = nonseekable_open,
    .proc_ioctl = host_ioctl,
};

static int __init host_init(void)
{
    return proc_create(VMTIER_HOST_MODULE, 0600, NULL, &host_operations) ? 0 : -ENOMEM;
}

/* This waits for the calls under way. */
static void __exit host_exit(void)
{
    remove_proc_entry(VMTIER_HOST_MODULE, NULL);
}

module_init(host_init);
module_exit(host_exit);
MODULE_DESCRIPTION("Gives vmtierd the EPT or NPT accessed bits and the memory slots of KVM VMs");
MODULE_LICENSE("GPL");
