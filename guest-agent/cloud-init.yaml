#cloud-config
# Installs vmtier-agent in a new Debian guest. Serve the package from a place that the guest can
# reach, and put its address and its SHA-256 sum below.
package_update: true
packages:
  - curl
runcmd:
  - |
    set -e
    url=https://packages.example.org/vmtier-agent_0.1.0_amd64.deb
    sum=REPLACE_WITH_THE_OUTPUT_OF_SHA256SUM
    package=$(mktemp -d)/vmtier-agent.deb
    curl --fail --location --output "$package" "$url"
    echo "$sum  $package" | sha256sum --check
    # The first headers are for this boot. The second follow kernel upgrades.
    DEBIAN_FRONTEND=noninteractive apt-get install --yes "$package" \
      "linux-headers-$(uname -r)" "linux-headers-$(uname -r | sed -E 's/^[^-]+-([0-9]+-)?//')"
