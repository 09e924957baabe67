/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The part common to all frame policies: residency, swap-in counts and when to sample where. */
#include <stdlib.h>
#include <string.h>

#include "policy/policy-ops.h"

/* Victims get a last look anyway, so a verdict may be older. */
#define EASE_FACTOR 6U

const char *const policy_names[] = {"reuse", "clock", "mglru", NULL};
const char *const mglru_scan_names[] = {"filter", "all", "none", "random", NULL};

Policy *policy_new(const PolicyOptions *options, GError **error)
{
    static const PolicyOps *const kinds[] = {&reuse_ops, &clock_ops, &mglru_ops};
    const PolicyOps *ops = kinds[options->kind];
    g_autoptr(Policy) policy = g_malloc0(ops->size_bytes);

    policy->ops = ops;
    policy->options = *options;
    if (!arena_init(&policy->regions, (size_t)MAX_REGIONS * sizeof(Region), error) ||
        !ops->init(policy, error))
        return NULL;
    return g_steal_pointer(&policy);
}

void policy_free(Policy *policy)
{
    if (!policy)
        return;
    policy->ops->clear(policy);
    arena_clear(&policy->regions);
    g_free(policy);
}

bool policy_grow(Policy *policy, RegionIndex region_count, GError **error)
{
    if (region_count <= policy->region_count)
        return true;
    if (!arena_grow(&policy->regions, (size_t)region_count * sizeof(Region), error) ||
        !policy->ops->grow(policy, region_count, error))
        return false;
    for (RegionIndex index = policy->region_count; index < region_count; index++)
        policy_region(policy, index)->observed = policy->round;
    policy->region_count = region_count;
    return true;
}

RegionIndex policy_region_count(const Policy *policy)
{
    return policy->region_count;
}

Round policy_rounds_in(const Policy *policy, uint64_t duration_ns)
{
    uint64_t round_ns = policy_round_ns(&policy->options);

    return (Round)CLAMP((duration_ns + round_ns - 1) / round_ns, 1, G_MAXINT32);
}

static Round longest_ageing_wait(const Policy *policy)
{
    const PolicyOptions *options = &policy->options;
    uint64_t longest_ns = options->ageing_period_ns * (policy->is_at_ease ? EASE_FACTOR : 1);

    if (options->idle_after_ns > 0)
        longest_ns = MIN(longest_ns, options->idle_after_ns / 2);
    return policy_rounds_in(policy, longest_ns);
}

/* Ageing passes come once a period while frames are being evicted, and ever more rarely after. */
static Round ageing_wait(const Policy *policy)
{
    return MIN(policy->ageing_rounds,
               policy->evicting ? policy->options.rounds : longest_ageing_wait(policy));
}

Round policy_next_ageing(const Policy *policy)
{
    return MAX(policy->aged + ageing_wait(policy), policy->round + 1);
}

static void schedule_ageing(Policy *policy)
{
    Round wait = ageing_wait(policy);

    policy->ageing = policy->round - policy->aged >= wait;
    if (!policy->ageing)
        return;
    policy->aged = policy->round;

    PolicyCounts counts = policy_counts(policy);
    /* Only a pass ends the hold on a frame that would not go. */
    bool may_rest = policy->is_at_ease && counts.refused + counts.held == 0;

    policy->ageing_rounds =
        CLAMP(may_rest ? G_MAXUINT32 : wait * 2, 1, longest_ageing_wait(policy));
    policy->evicting = false;
}

void policy_ease(Policy *policy, bool is_at_ease)
{
    policy->is_at_ease = is_at_ease;
    policy->evicting &= !is_at_ease;
}

void policy_begin_round(Policy *policy, Round round, Sampling sampling)
{
    /* What was sampled coarsely may be long out of date. */
    if (policy->sampling == SAMPLING_COARSE && sampling > SAMPLING_COARSE)
        policy->ageing_rounds = 0;
    if (sampling == SAMPLING_COARSE) {
        policy->ageing_rounds = MAX(policy->ageing_rounds, policy->options.rounds);
        policy->coarse_round = round;
    }
    policy->round = round;
    policy->sampling = sampling;
    if (sampling == SAMPLING_OFF) {
        policy->ageing = false;
        policy->ageing_rounds = 0;
        return;
    }
    schedule_ageing(policy);
    policy->ops->begin_round(policy);
}

void policy_watch(Policy *policy, RegionIndex index, Round rounds)
{
    Region *region = policy_region(policy, index);

    region->watched_until = MAX(region->watched_until, policy->round + rounds + 1);
    policy->watched_until = MAX(policy->watched_until, region->watched_until);
}

static unsigned half_lives_due(const Policy *policy, const Region *region)
{
    Round half_life = policy_rounds_in(policy, policy->options.swap_in_half_life_ns);

    return policy->round / half_life - region->half_lives;
}

static void decay_swap_ins(const Policy *policy, Region *region)
{
    unsigned due = half_lives_due(policy, region);

    region->half_lives += due;
    for (unsigned step = 0; step < MIN(due, 4); step++)
        for (size_t i = 0; i < sizeof region->swap_ins; i++)
            region->swap_ins[i] = (region->swap_ins[i] >> 1) & 0x77;
}

static void count_swap_ins(const Policy *policy, Region *region, const RegionBits *swapped_in)
{
    decay_swap_ins(policy, region);
    FOR_EACH_BIT (offset, swapped_in)
        if (region_swap_ins(region, offset) < SWAP_INS_MAX)
            region->swap_ins[offset / 2] += 1U << (offset % 2 * 4);
}

unsigned policy_update(Policy *policy, RegionIndex index, const RegionUpdate *update)
{
    Region *region = policy_region(policy, index);
    RegionChange change = {
        .update = update, .first = !region->updated, .resized = region->huge != update->huge};
    uint64_t news = change.resized || (change.first && region_bits_any(&update->evicted));
    RegionBits taken;

    region->updated = true;
    for (unsigned w = 0; w < REGION_WORDS; w++) {
        uint64_t was = region->resident.words[w];
        uint64_t now = update->resident.words[w];
        uint64_t events = update->swapped_in.words[w] | update->unasked.words[w];

        change.arrived.words[w] = now & (~was | events);
        change.left.words[w] = was & ~now;
        taken.words[w] = was & (update->evicted.words[w] | update->swapped_in.words[w]);
        region->armed.words[w] &= now & ~events;
        news |= (was ^ now) | events;
    }
    if (!news)
        return 0;

    policy->resident += region_bits_count(&update->resident) - region_bits_count(&region->resident);
    region->resident = update->resident;
    region->huge = update->huge;
    if (region_bits_any(&update->swapped_in)) {
        count_swap_ins(policy, region, &update->swapped_in);
        policy_watch(policy, index, policy->options.rounds);
    } else if (change.resized || region_bits_any(&change.arrived)) {
        policy_watch(policy, index, 1);
    }
    policy->ops->update(policy, index, &change);
    return region_bits_count(&taken);
}

bool policy_wants_samples(const Policy *policy)
{
    return policy->ageing ||
           (policy->sampling != SAMPLING_COARSE && policy->round < policy->watched_until);
}

bool policy_wants_sample(const Policy *policy, RegionIndex index)
{
    return policy->ageing || (policy->sampling != SAMPLING_COARSE &&
                              policy->round < policy_region(policy, index)->watched_until);
}

void policy_armed_frames(const Policy *policy, RegionIndex index, RegionBits *armed)
{
    *armed = policy_region(policy, index)->armed;
}

void policy_observe(Policy *policy, RegionIndex index, const RegionBits *touched, RegionBits *arm)
{
    Region *region = policy_region(policy, index);
    RegionBits hits;

    for (unsigned w = 0; w < REGION_WORDS; w++)
        hits.words[w] = touched->words[w] & region->armed.words[w];
    *arm = (RegionBits){0};
    decay_swap_ins(policy, region);
    policy->ops->observe(policy, index, &hits, arm);
    for (unsigned w = 0; w < REGION_WORDS; w++)
        region->armed.words[w] &= ~hits.words[w];
    region->observed = policy->round;
}

void policy_confirm_armed(Policy *policy, RegionIndex index, const RegionBits *armed)
{
    Region *region = policy_region(policy, index);
    RegionBits fresh;

    for (unsigned w = 0; w < REGION_WORDS; w++) {
        fresh.words[w] = armed->words[w] & region->resident.words[w] & ~region->armed.words[w];
        region->armed.words[w] |= fresh.words[w];
    }
    if (policy->ops->armed)
        policy->ops->armed(policy, index, &fresh);
}

void policy_settle(Policy *policy, RegionIndex index)
{
    if (policy->ops->settle)
        policy->ops->settle(policy, index);
}

void policy_disarm_all(Policy *policy)
{
    for (RegionIndex index = 0; index < policy->region_count; index++)
        policy_region(policy, index)->armed = (RegionBits){0};
    policy->ageing_rounds = 0;
}

static int compare_frames(const void *a, const void *b)
{
    FrameIndex left = *(const FrameIndex *)a;
    FrameIndex right = *(const FrameIndex *)b;

    return (left > right) - (left < right);
}

size_t policy_pick(Policy *policy, Warmth warmth, FrameIndex *frames, size_t max)
{
    size_t count = policy->ops->pick(policy, warmth, frames, max);

    policy->evicting |= warmth != WARMTH_IDLE;
    qsort(frames, count, sizeof *frames, compare_frames);
    return count;
}

void policy_evicted(Policy *policy, FrameIndex frame, bool gone)
{
    if (frame / REGION_FRAMES >= policy->region_count)
        return;

    Region *region = policy_region(policy, frame / REGION_FRAMES);
    unsigned offset = frame % REGION_FRAMES;
    if (!bitmap_test(region->resident.words, offset))
        return;
    if (gone) {
        bitmap_clear(region->resident.words, offset);
        bitmap_clear(region->armed.words, offset);
        policy->resident--;
    }
    policy->ops->evicted(policy, frame, gone);
}

PolicyCounts policy_counts(const Policy *policy)
{
    PolicyCounts counts = {.resident = policy->resident};

    policy->ops->counts(policy, &counts);
    return counts;
}

bool policy_holds_trials(const Policy *policy)
{
    return policy->ops->region_use != NULL;
}

RegionUse policy_region_use(const Policy *policy, RegionIndex index)
{
    return policy->ops->region_use(policy, index);
}

Round policy_unobserved(const Policy *policy, RegionIndex index)
{
    return policy->round - policy_region(policy, index)->observed;
}

bool policy_is_in_use(const Policy *policy, FrameIndex frame)
{
    if (frame / REGION_FRAMES >= policy->region_count)
        return false;
    return policy_swap_ins(policy, frame) > 0 ||
           (policy->ops->is_in_use && policy->ops->is_in_use(policy, frame));
}

uint8_t policy_heat(const Policy *policy, FrameIndex frame)
{
    if (frame / REGION_FRAMES >= policy->region_count)
        return POLICY_HEAT_UNKNOWN;
    return policy->ops->heat(policy, frame);
}

uint8_t policy_swap_ins(const Policy *policy, FrameIndex frame)
{
    if (frame / REGION_FRAMES >= policy->region_count)
        return 0;

    const Region *region = policy_region(policy, frame / REGION_FRAMES);
    unsigned due = half_lives_due(policy, region);
    return region_swap_ins(region, frame % REGION_FRAMES) >> MIN(due, 4);
}

uint64_t policy_metadata_bytes(const Policy *policy)
{
    return policy->ops->size_bytes + policy->regions.size_bytes +
           policy->ops->metadata_bytes(policy);
}
