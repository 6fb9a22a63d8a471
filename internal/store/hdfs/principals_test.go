package hdfs

import (
	"maps"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/conf"
)

func TestEachNameNodeMayHaveItsOwnPrincipal(t *testing.T) {
	s := site{Options: Options{Nameservice: "ha", NameNodes: []string{"a:1", "b:1"}}, conf: conf.Conf{
		"dfs.ha.namenodes.ha": "x,y", "dfs.namenode.rpc-address.ha.x": "a:1", "dfs.namenode.rpc-address.ha.y": "b:1",
		"dfs.namenode.servicerpc-address.ha.x": "a:2",
		"dfs.namenode.kerberos.principal":      "all", "dfs.namenode.kerberos.principal.ha.x": "own",
	}}
	err := s.readSecurity()
	if got := s.security.ServerPrincipals; err != nil || !maps.Equal(got, map[string]string{"a:1": "own", "a:2": "own", "b:1": "all"}) {
		t.Errorf("got %v, %v", got, err)
	}
}
