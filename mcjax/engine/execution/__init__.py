"""Run compiled transitions of many chains. Only this package knows of devices and hosts."""
