# An NFS server and three nodes, each with /mnt/data covered by an agent.
#
#   make build && bin/pagemesh keygen bin/vagrant.key
#   vagrant up        # with libvirt or VirtualBox
#   vagrant ssh n1 -c 'sudo pagemesh status'
#
# This file has passed `vagrant validate`, but has never been booted. The guest
# lab runs export.sh and mount.sh; nothing runs agent.sh.

SCRIPTS = "tests/guest/provision"
NETWORK = "192.168.56"
SERVER = "#{NETWORK}.10"
NODES = (1..3).to_h { |n| ["n#{n}", "#{NETWORK}.#{10 + n}"] }

def machine(config, name, address, package)
  config.vm.define name do |guest|
    guest.vm.hostname = name
    guest.vm.network "private_network", ip: address
    guest.vm.provision "shell", inline: "apt-get update && apt-get install -y #{package}",
                                env: { "DEBIAN_FRONTEND" => "noninteractive" }
    yield guest.vm
  end
end

Vagrant.configure("2") do |config|
  config.vm.box = "debian/bookworm64"
  config.vm.synced_folder ".", "/vagrant", disabled: true
  # The nodes cannot mount until the server exports.
  ENV["VAGRANT_NO_PARALLEL"] = "yes"

  %w[libvirt virtualbox].each do |name|
    config.vm.provider name do |provider|
      provider.cpus = 2
      provider.memory = 2048
    end
  end

  machine(config, "server", SERVER, "nfs-kernel-server") do |vm|
    vm.provision "shell", path: "#{SCRIPTS}/export.sh", args: ["/srv/export", "#{NETWORK}.0/24", "sync"]
  end

  NODES.each do |name, address|
    machine(config, name, address, "nfs-common") do |vm|
      vm.synced_folder "bin", "/opt/pagemesh", type: "rsync", create: true
      vm.provision "shell", run: "always", path: "#{SCRIPTS}/mount.sh",
                            args: ["#{SERVER}:/srv/export", "/mnt/data", "vers=4.2"]
      vm.provision "shell", run: "always", path: "#{SCRIPTS}/agent.sh",
                            args: ["/opt/pagemesh/pagemesh", "/opt/pagemesh/vagrant.key", "/mnt/data",
                                   address, NODES.values.join(",")]
    end
  end
end
