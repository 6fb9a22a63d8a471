package org.apache.hadoop.hdfs;

import java.io.BufferedInputStream;
import java.io.DataInputStream;
import java.io.IOException;
import java.io.InputStream;
import java.lang.invoke.MethodHandles;
import java.lang.invoke.MethodType;
import java.lang.reflect.Member;
import java.lang.reflect.Method;
import java.lang.reflect.Modifier;
import java.util.stream.Stream;

/**
 * Looks up all that one of our classes uses of HDFS. The JVM does that at each first use, so a member
 * that a vendor has changed would otherwise be missed until the middle of a read. The list comes
 * from the class's own constant pool (JVM specification, 4.4), and so cannot fall behind the code.
 */
final class RaidLinks {
  private static final String HDFS = "org/apache/hadoop/hdfs/";
  private static final MethodHandles.Lookup LOOKUP = MethodHandles.lookup();
  private static final int UTF8 = 1, LONG = 5, DOUBLE = 6, CLASS = 7, STRING = 8, FIELD = 9,
      INTERFACE_METHOD = 11, METHOD_HANDLE = 15, METHOD_TYPE = 16;

  private final int[] tags;
  private final int[] first;
  private final int[] second;
  private final String[] texts;

  static void check(Class<?> ours) throws IOException, ReflectiveOperationException {
    for (Method method : ours.getMethods()) {
      if (Modifier.isAbstract(method.getModifiers())) {
        throw new AbstractMethodError(method.toString());
      }
    }
    try (InputStream in = ours.getResourceAsStream("/" + ours.getName().replace('.', '/') + ".class")) {
      if (in == null) {
        throw new ClassNotFoundException("its class loader hides the file of " + ours);
      }
      new RaidLinks(new DataInputStream(new BufferedInputStream(in))).checkMembers();
    }
  }

  private RaidLinks(DataInputStream in) throws IOException {
    in.readLong(); // The magic number and the version.
    int size = in.readUnsignedShort();
    tags = new int[size];
    first = new int[size];
    second = new int[size];
    texts = new String[size];
    for (int i = 1; i < size; i++) {
      tags[i] = in.readUnsignedByte();
      switch (tags[i]) {
        case UTF8:
          texts[i] = in.readUTF();
          break;
        case LONG:
        case DOUBLE:
          in.readLong();
          i++; // These take two entries.
          break;
        case CLASS:
        case STRING:
        case METHOD_TYPE:
          first[i] = in.readUnsignedShort();
          break;
        case METHOD_HANDLE:
          in.readFully(new byte[3]);
          break;
        default:
          first[i] = in.readUnsignedShort();
          second[i] = in.readUnsignedShort();
      }
    }
  }

  private void checkMembers() throws ReflectiveOperationException {
    ClassLoader loader = RaidLinks.class.getClassLoader();
    for (int i = 1; i < tags.length; i++) {
      if (tags[i] < FIELD || tags[i] > INTERFACE_METHOD || !texts[first[first[i]]].startsWith(HDFS)) {
        continue;
      }
      Class<?> owner = Class.forName(texts[first[first[i]]].replace('/', '.'), false, loader);
      String name = texts[first[second[i]]];
      if (isOurs(owner, name)) {
        continue;
      }
      String descriptor = (tags[i] == FIELD ? "()" : "") + texts[second[second[i]]];
      try {
        find(owner, name, MethodType.fromMethodDescriptorString(descriptor, loader), tags[i] == FIELD);
      } catch (IllegalAccessException e) {
        // In another package it may be protected, which lets a subclass in but not this class.
        if (owner.getName().lastIndexOf('.') < HDFS.length()) {
          throw e;
        }
      }
    }
  }

  /** A member that one of our classes inherits is named as that class's too. */
  private static boolean isOurs(Class<?> owner, String name) {
    return owner.getName().contains(".Raid") && (name.equals("<init>")
        || Stream.<Member>concat(Stream.of(owner.getDeclaredFields()), Stream.of(owner.getDeclaredMethods()))
            .anyMatch(member -> member.getName().equals(name)));
  }

  private static Object find(Class<?> owner, String name, MethodType type, boolean field)
      throws ReflectiveOperationException {
    if (name.equals("<init>")) {
      return LOOKUP.findConstructor(owner, type);
    }
    try {
      return field ? LOOKUP.findGetter(owner, name, type.returnType()) : LOOKUP.findVirtual(owner, name, type);
    } catch (IllegalAccessException e) { // The pool does not say which members are static.
      return field ? LOOKUP.findStaticGetter(owner, name, type.returnType()) : LOOKUP.findStatic(owner, name, type);
    }
  }
}
