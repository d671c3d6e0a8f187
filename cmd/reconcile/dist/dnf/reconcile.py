"""Hands what dnf installs and removes to `reconcile capture`, so that later generations have it too."""

import configparser
import logging
import os
import re
import subprocess

import dnf

logger = logging.getLogger("dnf.plugin")


class Reconcile(dnf.Plugin):
    name = "reconcile"

    def settings(self, name):
        parser = configparser.ConfigParser(interpolation=None, strict=False)
        parser.read([os.path.join(d, name + ".conf") for d in self.base.conf.pluginconfpath], encoding="utf-8-sig")
        return parser["main"] if parser.has_section("main") else {}

    def transaction(self):
        if not (self.base.transaction.install_set or self.base.transaction.remove_set):
            return
        own, imgbased = self.settings(self.name), self.settings("imgbased-persist")
        excluded = " ".join(s.get(key, "") for s in (own, imgbased) for key in ("excludepkgs", "excluded_pkgs"))
        command = [own.get("program", "reconcile"), "capture", "--root=" + self.base.conf.installroot]
        command += ["--exclude=" + name for name in re.split(r"[\s,]+", excluded) if name]
        command += ["--install=" + p.localPkg() for p in self.base.transaction.install_set]
        command += ["--remove=" + str(p) for p in self.base.transaction.remove_set]
        try:
            subprocess.run(command, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            logger.error("reconcile: this change will not reach the next generation: %s", error)
