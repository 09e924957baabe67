/* SPDX-License-Identifier: GPL-2.0-or-later */
#include "engine/kernel/frames.h"

#include <fcntl.h>
#include <string.h>

#include "engine/kernel/backing.h"
#include "sample/pagemap.h"
#include "util/bitmap.h"
#include "util/clock.h"
#include "util/error.h"
#include "util/fd.h"
#include "util/lock.h"
#include "util/size.h"

#define SCAN_WORDS (FRAME_ALIGNMENT / WORD_BITS)

/* Beyond those that every engine has. */
enum {
    BITS_POOLED = ENGINE_BITS_UNASKED + 1,
    BITS_ELDERS,
    BITMAP_COUNT,
};

#define PAGEMAP_SWAPPED   ((uint64_t)1 << 62)
#define PAGEMAP_FILE      ((uint64_t)1 << 61)
#define PAGEMAP_EXCLUSIVE ((uint64_t)1 << 56)
/* Of a page that is not present: the kind of swap entry. The top ones are not swap areas. */
#define PAGEMAP_TYPE_MASK  31U
#define FIRST_SPECIAL_TYPE 23U

/* The frames of one word of the bitmaps. */
typedef struct {
    uint32_t stirred_s : 31;
    uint32_t is_still : 1;
} Run;

struct Frames {
    EngineLayout *layout;
    Backing *backings; /* one for each block */
    int pagemap;
    int page_flags; /* -1 without root: then no page is known to be huge */
    Run *runs;

    pthread_mutex_t lock; /* never held across a system call */
    uint64_t *bitmaps[BITMAP_COUNT];
    FrameCounts counts;
};

typedef struct {
    uint64_t resident[SCAN_WORDS];
    uint64_t evicted[SCAN_WORDS];
    bool huge;
} Sighting;

GQuark kernel_error_quark(void)
{
    return g_quark_from_static_string("vmtier-kernel-error");
}

static const EngineBlock *block_at(const Frames *frames, unsigned index)
{
    return &g_array_index(frames->layout->blocks, EngineBlock, index);
}

Frames *frames_new(pid_t pid, EngineLayout *layout, GError **error)
{
    g_autofree char *path = g_strdup_printf("/proc/%d/pagemap", (int)pid);
    g_autoptr(Frames) frames = g_new0(Frames, 1);

    lock_init(&frames->lock);
    frames->layout = engine_layout_ref(layout);
    frames->backings = g_new(Backing, layout->blocks->len);
    for (unsigned i = 0; i < layout->blocks->len; i++)
        frames->backings[i].fd = -1;
    frames->page_flags = open(PAGE_FLAGS_PATH, O_RDONLY | O_CLOEXEC);
    frames->pagemap = open(path, O_RDONLY | O_CLOEXEC);
    if (frames->pagemap < 0) {
        fail_errno(error, "cannot open %s, which takes root", path);
        return NULL;
    }
    for (unsigned i = 0; i < layout->blocks->len; i++)
        if (!backing_find(pid, block_at(frames, i), &frames->backings[i], error))
            return NULL;
    for (unsigned i = 0; i < BITMAP_COUNT; i++)
        frames->bitmaps[i] = g_new0(uint64_t, bitmap_words(layout->frame_count));
    frames->runs = g_new0(Run, bitmap_words(layout->frame_count));
    return g_steal_pointer(&frames);
}

void frames_free(Frames *frames)
{
    for (unsigned i = 0; i < BITMAP_COUNT; i++)
        g_free(frames->bitmaps[i]);
    for (unsigned i = 0; i < frames->layout->blocks->len; i++)
        fd_clear(&frames->backings[i].fd);
    g_free(frames->backings);
    g_free(frames->runs);
    fd_clear(&frames->pagemap);
    fd_clear(&frames->page_flags);
    engine_layout_unref(frames->layout);
    pthread_mutex_destroy(&frames->lock);
    g_free(frames);
}

/* -1 for a frame in no block. */
static int find_block(const Frames *frames, FrameIndex frame)
{
    for (unsigned i = 0; i < frames->layout->blocks->len; i++) {
        FrameRange range = block_at(frames, i)->frames;

        if (frame >= range.first && frame - range.first < range.count)
            return (int)i;
    }
    return -1;
}

uint64_t frames_address(const Frames *frames, FrameIndex frame)
{
    int index = find_block(frames, frame);
    const EngineBlock *block = index < 0 ? NULL : block_at(frames, (unsigned)index);

    return block ? block->host_address + frames_to_bytes(frame - block->frames.first) : 0;
}

static ssize_t read_entries(const Frames *frames, FrameIndex first, size_t count, uint64_t *entries)
{
    return pread(frames->pagemap, entries, count * sizeof *entries,
                 (off_t)(frames_address(frames, first) / frame_size_bytes() * sizeof *entries));
}

void frames_find_pages(const Frames *frames, const FrameIndex *list, size_t count,
                       uint64_t *numbers)
{
    memset(numbers, 0, count * sizeof *numbers);
    for (size_t i = 0, run; i < count; i += run) {
        size_t most = MIN(count - i, FRAME_ALIGNMENT - list[i] % FRAME_ALIGNMENT);

        run = frames_first_run(list + i, most).count;
        read_entries(frames, list[i], run, numbers + i);
    }
    for (size_t i = 0; i < count; i++)
        numbers[i] = numbers[i] & PAGEMAP_PRESENT ? numbers[i] & PAGEMAP_PFN_MASK : 0;
}

SwapState frames_swap_state(const Frames *frames, uint64_t number)
{
    return page_swap_state(frames->page_flags, number);
}

bool frames_has_shared_ram(const Frames *frames)
{
    for (unsigned i = 0; i < frames->layout->blocks->len; i++)
        if (frames->backings[i].fd >= 0)
            return true;
    return false;
}

uint64_t frames_metadata_bytes(const Frames *frames)
{
    return bitmap_words(frames->layout->frame_count) *
           (BITMAP_COUNT * sizeof(uint64_t) + sizeof(Run));
}

static void classify(const uint64_t *entries, unsigned count, bool shared, Sighting *seen)
{
    for (unsigned i = 0; i < count; i++) {
        uint64_t entry = entries[i];

        if (entry & PAGEMAP_PRESENT) {
            if (shared || (entry & PAGEMAP_EXCLUSIVE))
                bitmap_set(seen->resident, i);
        } else if (entry & PAGEMAP_SWAPPED) {
            /* A page that the kernel is moving within RAM, as when it compacts, reads as swapped.
             */
            bool moving = entry & PAGEMAP_FILE || (entry & PAGEMAP_TYPE_MASK) >= FIRST_SPECIAL_TYPE;

            bitmap_set(moving ? seen->resident : seen->evicted, i);
        } else if (shared) {
            bitmap_set(seen->evicted, i);
        }
    }
}

static bool is_huge(const Frames *frames, const uint64_t *entries, const Sighting *seen)
{
    uint64_t head = entries[0] & PAGEMAP_PFN_MASK;

    return bitmap_count(seen->resident, SCAN_WORDS) == FRAME_ALIGNMENT &&
           head % FRAME_ALIGNMENT == 0 &&
           (entries[FRAME_ALIGNMENT - 1] & PAGEMAP_PFN_MASK) == head + FRAME_ALIGNMENT - 1 &&
           page_is_huge(frames->page_flags, head);
}

/* Only the scanning thread changes the states, so it reads them without the lock. */
static void clear_holes(const Frames *frames, unsigned index, FrameIndex first, bool thorough,
                        Sighting *seen)
{
    const uint64_t *known = frames->bitmaps[ENGINE_BITS_EVICTED] + first / WORD_BITS;
    uint64_t doubtful[SCAN_WORDS];

    for (unsigned w = 0; w < SCAN_WORDS; w++) {
        doubtful[w] = seen->evicted[w] & (thorough ? UINT64_MAX : ~known[w]);
        seen->evicted[w] &= ~doubtful[w];
    }
    backing_clear_holes(&frames->backings[index],
                        frames_to_bytes(first - block_at(frames, index)->frames.first), doubtful,
                        FRAME_ALIGNMENT);
    for (unsigned w = 0; w < SCAN_WORDS; w++)
        seen->evicted[w] |= doubtful[w];
}

static uint64_t ones(uint64_t word)
{
    return bitmap_count(&word, 1);
}

static void update_pool(Frames *frames, size_t word, uint64_t kept, uint64_t added, uint64_t asked)
{
    uint64_t *pooled = &frames->bitmaps[BITS_POOLED][word];
    uint64_t *elders = &frames->bitmaps[BITS_ELDERS][word];
    Run *run = &frames->runs[word];
    FrameCounts *counts = &frames->counts;
    bool is_stirred = added | asked;

    if (run->is_still)
        counts->still -= ones(is_stirred ? *pooled : *pooled & ~kept);
    if (is_stirred)
        *run = (Run){.stirred_s = (uint32_t)(clock_now_ns() / NS_PER_SECOND) & INT32_MAX};
    counts->swap_ins_pooled += ones(*pooled & asked);
    counts->swap_ins_elders += ones(*elders & asked);
    counts->pooled += ones(added) - ones(*pooled & ~kept);
    counts->elders -= ones(*elders & ~kept);
    *pooled = (*pooled & kept) | added;
    *elders &= kept;
}

static void update_word(Frames *frames, size_t word, uint64_t resident, uint64_t evicted,
                        ScanMode mode)
{
    uint64_t *const *maps = frames->bitmaps;
    FrameCounts *counts = &frames->counts;
    uint64_t left = evicted & ~maps[ENGINE_BITS_EVICTED][word];
    uint64_t back = resident & maps[ENGINE_BITS_EVICTED][word];
    uint64_t on_disk = maps[ENGINE_BITS_ON_DISK][word];

    counts->resident += ones(resident) - ones(maps[ENGINE_BITS_RESIDENT][word]);
    counts->evicted += ones(evicted) - ones(maps[ENGINE_BITS_EVICTED][word]);
    counts->departures += mode.first ? 0 : ones(left);
    if (!mode.unasked) {
        counts->swap_ins_pool += ones(back & ~on_disk);
        counts->swap_ins_disk += ones(back & on_disk);
    }
    maps[mode.unasked ? ENGINE_BITS_UNASKED : ENGINE_BITS_SWAPPED_IN][word] |= back;
    maps[ENGINE_BITS_RESIDENT][word] = resident;
    maps[ENGINE_BITS_EVICTED][word] = evicted;
    maps[ENGINE_BITS_ON_DISK][word] = (on_disk & evicted) | (mode.to_disk ? left : 0);
    update_pool(frames, word, evicted, mode.to_disk || mode.zeros ? 0 : left,
                mode.unasked ? 0 : back);
}

int frames_scan(Frames *frames, FrameIndex first, ScanMode mode)
{
    int index = find_block(frames, first);

    if (index < 0)
        return 0;

    FrameRange range = block_at(frames, (unsigned)index)->frames;
    unsigned count = MIN(range.first + range.count - first, FRAME_ALIGNMENT);
    bool shared = frames->backings[index].fd >= 0;
    uint64_t entries[FRAME_ALIGNMENT];
    Sighting seen = {0};
    ssize_t got = read_entries(frames, first, count, entries);

    /* The file reads as empty once the process has ended. */
    if (got < (ssize_t)(count * sizeof *entries))
        return got < 0 ? -errno : -ESRCH;
    classify(entries, count, shared, &seen);
    if (shared)
        clear_holes(frames, (unsigned)index, first, mode.thorough, &seen);
    seen.huge = count == FRAME_ALIGNMENT && is_huge(frames, entries, &seen);

    uint64_t *huge = frames->bitmaps[ENGINE_BITS_HUGE] + first / WORD_BITS;

    LOCK_SCOPE(&frames->lock);
    frames->counts.huge += (seen.huge ? FRAME_ALIGNMENT : 0) - bitmap_count(huge, SCAN_WORDS);
    memset(huge, seen.huge ? 0xff : 0, SCAN_WORDS * sizeof *huge);
    for (unsigned w = 0; w < SCAN_WORDS; w++)
        update_word(frames, first / WORD_BITS + w, seen.resident[w], seen.evicted[w], mode);
    return 0;
}

void frames_choose_elders(Frames *frames)
{
    /* Only the scanning thread reads these two, so 2 MiB for 64 GiB are copied without the lock. */
    memcpy(frames->bitmaps[BITS_ELDERS], frames->bitmaps[BITS_POOLED],
           bitmap_words(frames->layout->frame_count) * sizeof(uint64_t));
    LOCK_SCOPE(&frames->lock);
    frames->counts.elders = frames->counts.pooled;
}

void frames_find_still(Frames *frames, Lull lull, uint64_t now_ns)
{
    const uint64_t *pooled = frames->bitmaps[BITS_POOLED];
    uint64_t still = 0;

    for (size_t word = 0; word < bitmap_words(frames->layout->frame_count); word++) {
        Run *run = &frames->runs[word];
        uint64_t seconds = size_less(now_ns / NS_PER_SECOND, run->stirred_s);
        uint64_t count = pooled[word] && seconds >= lull.seconds ? ones(pooled[word]) : 0;

        run->is_still = count > 0 && count * seconds >= lull.frame_seconds;
        still += run->is_still ? count : 0;
    }
    LOCK_SCOPE(&frames->lock);
    frames->counts.still = still;
}

void frames_read_oldest(Frames *frames, FrameIndex first, uint64_t *bits)
{
    const FrameCounts *counts = &frames->counts;
    const uint64_t *oldest =
        frames->bitmaps[counts->still == 0 && counts->elders > 0 ? BITS_ELDERS : BITS_POOLED];

    for (size_t word = first / WORD_BITS, w = 0; w < SCAN_WORDS; word++, w++)
        bits[w] = counts->still == 0 || frames->runs[word].is_still ? oldest[word] : 0;
}

FrameCounts frames_count(Frames *frames)
{
    LOCK_SCOPE(&frames->lock);
    return frames->counts;
}

bool frames_is_resident(Frames *frames, FrameIndex frame)
{
    LOCK_SCOPE(&frames->lock);
    return bitmap_test(frames->bitmaps[ENGINE_BITS_RESIDENT], frame);
}

void frames_read_bits(Frames *frames, EngineBits which, FrameRange range, uint64_t *bits)
{
    uint64_t *words = frames->bitmaps[which] + range.first / WORD_BITS;
    size_t size = range.count / WORD_BITS * sizeof *words;

    LOCK_SCOPE(&frames->lock);
    memcpy(bits, words, size);
    if (which == ENGINE_BITS_SWAPPED_IN || which == ENGINE_BITS_UNASKED)
        memset(words, 0, size);
}
