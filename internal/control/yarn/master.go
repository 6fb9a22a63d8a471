package yarn

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/conf"
)

const masterPrefix = "yarn.app.mapreduce.am."

// outputsVariable names the job's output directory, and the ApplicationMaster has another value for it.
// One that has been replaced may live on for a while. As it exits it deletes the unfinished outputs of
// all attempts, and a map that has just closed its own then succeeds with none. Maps commit by themselves,
// so it has no need of the real directory.
const outputsVariable = "hdfsraid.outputs"

type object = map[string]any

// submission asks the ResourceManager to start the job's ApplicationMaster.
func submission(j Job, name string, job conf.Conf, files []resource, token *auth.Token) (object, error) {
	numbers := map[string]int{masterPrefix + "resource.mb": 1536, masterPrefix + "resource.cpu-vcores": 1, "mapreduce.am.max-attempts": 2}
	for setting := range numbers {
		if text := expand(job, job[setting]); text != "" {
			n, err := strconv.Atoi(text)
			if err != nil || n <= 0 {
				return nil, fmt.Errorf("%s is %q; set it to a positive number in mapred-site.xml or yarn.settings", setting, text)
			}
			numbers[setting] = n
		}
	}
	resources, tokens := object{}, map[string]string{}
	for _, r := range files {
		resources[r.name] = r.local()
	}
	if token != nil {
		tokens[token.Service] = token.Encode()
	}
	memory := numbers[masterPrefix+"resource.mb"]
	request := object{
		"application-id": j.ID, "application-name": cmp.Or(name, "hdfsraid"), "application-type": "MAPREDUCE",
		"application-tags": object{"tag": append([]string{"hdfsraid"}, job.List("mapreduce.job.tags")...)},
		"queue":            job["mapreduce.job.queuename"], "max-app-attempts": numbers["mapreduce.am.max-attempts"],
		"resource":                    object{"memory": memory, "vCores": numbers[masterPrefix+"resource.cpu-vcores"]},
		"cancel-tokens-when-complete": true,
		"am-container-spec": object{
			"local-resources": entries(resources), "environment": entries(masterEnvironment(job)),
			"commands":    object{"command": masterCommand(job, memory)},
			"credentials": object{"tokens": entries(tokens)},
			"application-acls": entries(map[string]string{
				"VIEW_APP": cmp.Or(job["mapreduce.job.acl-view-job"], " "), "MODIFY_APP": cmp.Or(job["mapreduce.job.acl-modify-job"], " "),
			}),
		},
	}
	if label := job["mapreduce.job.node-label-expression"]; label != "" {
		request["app-node-label-expression"] = label
	}
	return request, nil
}

// entries is how the REST API spells a map.
func entries[V any](m map[string]V) object {
	if len(m) == 0 {
		return nil
	}
	var list []object
	for _, key := range slices.Sorted(maps.Keys(m)) {
		list = append(list, object{"key": key, "value": m[key]})
	}
	return object{"entry": list}
}

// masterCommand is for a shell. It holds only the operator's options, which are meant for one.
func masterCommand(job conf.Conf, memoryMiB int) string {
	return expand(job, strings.Join([]string{
		"{{JAVA_HOME}}/bin/java -Djava.io.tmpdir={{PWD}}/tmp", openJava, "-D" + outputsVariable + "=master",
		"-Dlog4j.configuration=container-log4j.properties -Dyarn.app.container.log.dir=<LOG_DIR> -Dyarn.app.container.log.filesize=0",
		"-Dhadoop.root.logger=" + cmp.Or(job[masterPrefix+"log.level"], "INFO") + ",CLA -Dhadoop.root.logfile=syslog",
		job[masterPrefix+"admin-command-opts"], cmp.Or(job[masterPrefix+"command-opts"], fmt.Sprintf("-Xmx%dm", memoryMiB*2/3)),
		"org.apache.hadoop.mapreduce.v2.app.MRAppMaster 1><LOG_DIR>/stdout 2><LOG_DIR>/stderr",
	}, " "))
}

func masterEnvironment(job conf.Conf) map[string]string {
	classpath := []string{"$PWD"}
	if job[frameworkSetting] == "" {
		classpath = append(classpath, yarnClasspath(job)...)
	}
	classpath = append(classpath, job.List("mapreduce.application.classpath")...)
	env := map[string]string{
		"CLASSPATH": expand(job, strings.Join(append(classpath, "$PWD/*"), ":")),
		"SHELL":     cmp.Or(job["mapreduce.admin.user.shell"], "/bin/bash"), "LD_LIBRARY_PATH": "$PWD",
	}
	for _, from := range [][2]string{{"admin.user.env", "LD_LIBRARY_PATH=$HADOOP_COMMON_HOME/lib/native"}, {"env", ""}} {
		setting := masterPrefix + from[0]
		more := parseEnvironment(cmp.Or(job[setting], from[1]))
		for name, value := range job {
			if name, ok := strings.CutPrefix(name, setting+"."); ok {
				more[name] = value
			}
		}
		for name, value := range more { // As in Hadoop, a second value extends the first.
			if env[name] != "" {
				value = env[name] + ":" + value
			}
			env[name] = expand(job, value)
		}
	}
	return env
}

func yarnClasspath(job conf.Conf) []string {
	if entries := job.List("yarn.application.classpath"); len(entries) > 0 {
		return entries
	}
	entries := []string{"$HADOOP_CONF_DIR"}
	for _, part := range []string{"common", "hdfs", "yarn"} {
		dir := "$HADOOP_" + strings.ToUpper(part) + "_HOME/share/hadoop/" + part
		entries = append(entries, dir+"/*", dir+"/lib/*")
	}
	return entries
}

var assignment = regexp.MustCompile(`(?:^|,)\s*([A-Za-z_]\w*)=([^,]*)`)

// parseEnvironment reads A=1,B=2.
func parseEnvironment(text string) map[string]string {
	env := map[string]string{}
	for _, m := range assignment.FindAllStringSubmatch(text, -1) {
		env[m[1]] = strings.TrimSpace(m[2])
	}
	return env
}
