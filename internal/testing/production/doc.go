// Package production walks the guide on a cluster that is shaped like a real one. Each of Hadoop's
// daemons is a process on a host of its own, made of Linux namespaces, and Hadoop's timers keep
// their defaults. That takes too long for every change, so the tests have the build tag
// production, and scripts/test-production runs them.
package production
