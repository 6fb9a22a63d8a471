package hdfs

import "testing"

func TestUsersShareWhatIsKnownOfTheNameNodes(t *testing.T) {
	s := site{Options: Options{NameNodes: []string{"127.0.0.1:1", "127.0.0.1:2"}}}
	c := s.connect()
	defer c.Close()
	user := c.As(Identity{User: "alice"})
	defer user.Close()
	if c.site.memory == nil || user.site.memory != c.site.memory {
		t.Error("a user's connection starts from the first NameNode")
	}
}
