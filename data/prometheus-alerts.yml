# Alert rules for vmtier. They take its scrape job to be called "vmtier".
groups:
  - name: vmtier
    rules:
      - alert: VmtierDown
        expr: up{job="vmtier"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: vmtierd on {{ $labels.instance }} does not answer
          description: Guests that touch an evicted page wait until it is back. Start it.

      - alert: VmtierVmAlarm
        expr: vmtier_vm_alarm == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.vm }} has an alarm"
          description: "`vmtier status` names the cause."

      - alert: VmtierTierFailing
        expr: increase(vmtier_tier_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Tier {{ $labels.tier }} has I/O errors
          description: Add another tier, then drain this one.

      - alert: VmtierBudgetUnmet
        expr: vmtier_budget_unmet == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The budget of {{ $labels.instance }} is not met
          description: "`vmtier status` says why."

      - alert: VmtierBudgetUnbacked
        expr: vmtier_budget_unbacked == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has less RAM for VMs than its budget"
          description: Lower the budget, or make it auto.

      - alert: VmtierTierUnusable
        expr: vmtier_tier_health{health=~"full|hung"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Tier {{ $labels.tier }} is {{ $labels.health }}
          description: "`vmtier status` gives the fix, and names the VMs that wait."

      - alert: VmtierLcHeldBack
        expr: vmtier_vm_held_back == 1 and on (instance, vm) vmtier_vm_class{class="lc"}
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Latency-critical {{ $labels.vm }} waits for memory
          description: "`vmtier status` says why."

      - alert: VmtierTierNearlyFull
        expr: vmtier_tier_used_bytes / vmtier_tier_limit_bytes > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Tier {{ $labels.tier }} is over 90% full
          description: Raise its size, or add a tier.

      - alert: VmtierVmUnmanaged
        expr: >
          vmtier_vm_state{state=~"unmanaged|attaching|recovering"}
          unless on (instance, vm) vmtier_vm_class{class="off"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.vm }} has a class, and is {{ $labels.state }}"
          description: "`vmtier status` says why."

      - alert: VmtierLcFaultsFromDisk
        expr: >
          rate(vmtier_vm_swap_ins_total{source="disk"}[5m]) > 10
          and on (instance, vm) vmtier_vm_class{class="lc"}
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Latency-critical {{ $labels.vm }} keeps waiting for the disk
          description: Raise its min, the pool limit or the budget.

      - alert: VmtierLibvirtDown
        expr: vmtier_libvirt_down == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: vmtierd on {{ $labels.instance }} cannot reach libvirt
          description: Attached VMs stay managed, but new domains and tags go unseen.

      - alert: VmtierQemuOutdated
        expr: vmtier_qemu_outdated == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: vmtier-qemu on {{ $labels.instance }} lacks updates of Debian's QEMU
          description: Build and install the package again, then restart or migrate its VMs.
