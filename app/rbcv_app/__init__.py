"""The HTTP service. It loads bundles and never builds one."""
