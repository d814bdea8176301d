"""Published estimators that are reported beside the default one."""
