package yarn

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/conf"
)

const (
	// mapHeapMiB holds a map's largest input as it passes through the JVM, and jvmMiB all of that JVM.
	mapHeapMiB = 128
	jvmMiB     = 256
	// Java 17 needs the second of these, which Java 8 takes only with the first.
	openJava = "-XX:+IgnoreUnrecognizedVMOptions --add-opens=java.base/java.lang=ALL-UNNAMED"
)

func parseSettings(lines []string) (conf.Conf, error) {
	settings := conf.Conf{}
	for i, line := range lines {
		name, value, ok := strings.Cut(line, "=")
		name = strings.TrimSpace(name)
		if !ok || name == "" {
			return nil, fmt.Errorf("item %d of yarn.settings is not of the form key=value", i+1)
		}
		settings[name] = strings.TrimSpace(value)
	}
	return settings, nil
}

func merge(layers ...conf.Conf) conf.Conf {
	all := conf.Conf{}
	for _, layer := range layers {
		maps.Copy(all, layer)
	}
	return all
}

var (
	variable = regexp.MustCompile(`\$\{[^}$ ]+\}`)
	// The superuser's files may hold what the job's user is not meant to read.
	secretSetting = regexp.MustCompile(`(?i)password|secret$|secret\.key|[._-](access|account|private|encryption)[.-]?key|session\.token|credential$|zk.auth$`)
)

// expand fills in variables that only yarn.settings defines, such as a distribution's version.
func expand(c conf.Conf, value string) string {
	return variable.ReplaceAllStringFunc(value, func(v string) string { return cmp.Or(c[v[2:len(v)-1]], v) })
}

// literal keeps Hadoop from filling in variables, for which it has no escape.
func literal(text string) string { return strings.ReplaceAll(text, "${", "$ {") }

// jobConf is the cluster's settings, then ours, then the operator's.
func (c *Client) jobConf(j Job, spec Spec, shared []resource) conf.Conf {
	const streaming = "org.apache.hadoop.streaming."
	job := merge(conf.Conf{"mapreduce.am.max-attempts": "4"}, c.site)
	maps.DeleteFunc(job, func(name, _ string) bool { return secretSetting.MatchString(name) })
	job = merge(job, cacheSettings(shared), conf.Conf{
		"fs.defaultFS":                      c.filesystem,
		"mapreduce.framework.name":          "yarn",
		"mapreduce.job.name":                literal(cmp.Or(spec.Name, "hdfsraid")),
		"mapreduce.job.user.name":           c.opts.User,
		"mapreduce.job.queuename":           literal(cmp.Or(c.opts.Queue, c.site["mapreduce.job.queuename"], "default")),
		"mapreduce.job.dir":                 c.filesystem + c.staging.submitDir(j, c.opts.User),
		"yarn.app.mapreduce.am.staging-dir": c.staging.dir(j, workName),
		"hadoop.http.filter.initializers":   "org.apache.hadoop.yarn.server.webproxy.amfilter.AmFilterInitializer",

		"mapreduce.job.maps":                   strconv.Itoa(len(spec.Maps)),
		"mapreduce.job.reduces":                "0",
		"mapreduce.job.running.map.limit":      strconv.Itoa(max(spec.MaxRunning, 0)),
		"mapreduce.job.split.metainfo.maxsize": "-1",
		"mapreduce.job.ubertask.enable":        "false",
		"mapreduce.map.speculative":            "false",
		"mapreduce.reduce.speculative":         "false",
		"mapreduce.map.failures.maxpercent":    "100",
		"mapreduce.map.memory.mb":              strconv.FormatInt(c.opts.Memory>>20, 10),
		"mapreduce.map.java.opts":              mapJavaOptions(c.site),
		"mapreduce.map.env.GOMEMLIMIT":         fmt.Sprintf("%dMiB", c.opts.Memory>>20-jvmMiB),

		"mapred.input.format.class":        "org.apache.hadoop.mapred.TextInputFormat",
		"mapred.mapper.class":              streaming + "PipeMapper",
		"mapred.map.runner.class":          streaming + "PipeMapRunner",
		"stream.map.streamprocessor":       "/bin/sh+" + scriptName,
		"stream.map.input.writer.class":    streaming + "io.TextInputWriter",
		"stream.map.output.reader.class":   streaming + "io.KeyOnlyTextOutputReader",
		"stream.jobconf.truncate.limit":    "20000", // Every setting becomes an environment variable.
		"mapreduce.job.output.key.class":   "org.apache.hadoop.io.Text",
		"mapreduce.job.output.value.class": "org.apache.hadoop.io.NullWritable",

		"mapreduce.output.fileoutputformat.outputdir": c.filesystem + c.staging.dir(j, workName, "${"+outputsVariable+"}"),
		outputsVariable: outputsName,
		"mapreduce.output.fileoutputformat.compress": "false",
		// A map's output then appears as soon as it ends.
		"mapreduce.fileoutputcommitter.algorithm.version": "2",
		"yarn.app.mapreduce.am.job.recovery.enable":       "true",
		// These leave us the history, which says why maps failed.
		"mapreduce.task.files.preserve.filepattern":  "^job_",
		"mapreduce.jobhistory.jhist.format":          "json",
		"mapreduce.jobhistory.intermediate-done-dir": c.historyDir(j),
		"mapreduce.job.emit-timeline-data":           "false", // We have no token for that.
		// Or else the job's end waits minutes for a dead NodeManager to stop its containers.
		"yarn.client.nodemanager-connect.max-wait-ms":       "10000",
		"yarn.client.nodemanager-connect.retry-interval-ms": "2000",
		"ipc.client.connect.max.retries.on.timeouts":        "2",
	}, c.settings)
	job["mapreduce.application.classpath"] = strings.Join(mapReduceClasspath(c.site), ",")
	return job
}

// historyDir is where the cluster's history server looks, if it has one.
func (c *Client) historyDir(j Job) string {
	const staging = "yarn.app.mapreduce.am.staging-dir"
	dir := c.site["mapreduce.jobhistory.intermediate-done-dir"]
	if dir == "" && c.site["mapreduce.jobhistory.address"] == "" {
		return c.staging.dir(j, workName, "history")
	}
	return expand(conf.Conf{staging: cmp.Or(c.site[staging], "/tmp/hadoop-yarn/staging")}, cmp.Or(dir, "${"+staging+"}/history/done_intermediate"))
}

// mapJavaOptions keeps the cluster's options but for sizes: this JVM only feeds a pipe.
func mapJavaOptions(site conf.Conf) string {
	options := strings.Fields(cmp.Or(site["mapreduce.map.java.opts"], site["mapred.child.java.opts"]))
	options = slices.DeleteFunc(options, func(o string) bool { return strings.HasPrefix(o, "-Xm") })
	// The small reservations are for NodeManagers that limit virtual memory.
	return strings.Join(append(options, openJava, fmt.Sprintf("-Xmx%dm", mapHeapMiB),
		"-XX:TieredStopAtLevel=1 -XX:CompressedClassSpaceSize=64m -XX:ReservedCodeCacheSize=32m"), " ")
}

// mapReduceClasspath adds where distributions keep the streaming jar.
func mapReduceClasspath(site conf.Conf) []string {
	entries := site.List("mapreduce.application.classpath")
	if len(entries) == 0 { // By default NodeManagers do not pass the first variable on.
		for _, home := range []string{"$HADOOP_MAPRED_HOME", "$HADOOP_COMMON_HOME"} {
			entries = append(entries, home+"/share/hadoop/mapreduce/*", home+"/share/hadoop/mapreduce/lib/*")
		}
	}
	for _, entry := range strings.Split(strings.Join(entries, ":"), ":") {
		home, ok := strings.CutSuffix(entry, "/share/hadoop/mapreduce/*")
		if tools := home + "/share/hadoop/tools/lib/*"; ok && !slices.Contains(entries, tools) {
			entries = append(entries, tools)
		}
	}
	return entries
}

// configurationXML writes job.xml.
func configurationXML(c conf.Conf) []byte {
	b := bytes.NewBufferString(xml.Header + "<configuration>\n")
	for _, name := range slices.Sorted(maps.Keys(c)) {
		b.WriteString("<property><name>")
		_ = xml.EscapeText(b, []byte(name)) // A buffer cannot fail.
		b.WriteString("</name><value>")
		_ = xml.EscapeText(b, []byte(c[name]))
		b.WriteString("</value></property>\n")
	}
	b.WriteString("</configuration>\n")
	return b.Bytes()
}
