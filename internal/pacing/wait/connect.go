package wait

import "time"

// ConnectLimit is how long a host may take to accept a connection, given the limit on a stall of its
// server. It is shorter, since a kernel accepts however busy the server is, and 5s allows for two
// lost packets. So a caller soon turns to another NameNode, or to parity, when a host is cut off.
func ConnectLimit(stall time.Duration) time.Duration {
	return min(stall, max(5*time.Second, stall/4))
}
