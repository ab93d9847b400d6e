<?xml version="1.0" encoding="UTF-8"?>
<protocol name="gtk">
  <description summary="the wire format of GTK's private protocol with GNOME">
    Only the names, order and types of the messages, which are what a proxy needs to pass them on.
  </description>

  <interface name="gtk_shell1" version="7">
    <request name="get_gtk_surface">
      <arg name="id" type="new_id" interface="gtk_surface1"/>
      <arg name="surface" type="object" interface="wl_surface"/>
    </request>
    <request name="set_startup_id">
      <arg name="id" type="string" allow-null="true"/>
    </request>
    <request name="system_bell">
      <arg name="surface" type="object" interface="gtk_surface1" allow-null="true"/>
    </request>
    <request name="notify_launch" since="3">
      <arg name="id" type="string"/>
    </request>
    <event name="capabilities">
      <arg name="flags" type="uint"/>
    </event>
  </interface>

  <interface name="gtk_surface1" version="7">
    <request name="set_dbus_properties">
      <arg name="app_id" type="string" allow-null="true"/>
      <arg name="app_menu" type="string" allow-null="true"/>
      <arg name="menu_bar" type="string" allow-null="true"/>
      <arg name="window" type="string" allow-null="true"/>
      <arg name="app" type="string" allow-null="true"/>
      <arg name="bus_name" type="string" allow-null="true"/>
    </request>
    <request name="set_modal"/>
    <request name="unset_modal"/>
    <request name="present">
      <arg name="time" type="uint"/>
    </request>
    <request name="request_focus" since="3">
      <arg name="startup_id" type="string" allow-null="true"/>
    </request>
    <request name="release" type="destructor" since="4"/>
    <request name="titlebar_gesture" since="5">
      <arg name="serial" type="uint"/>
      <arg name="seat" type="object" interface="wl_seat"/>
      <arg name="gesture" type="uint"/>
    </request>
    <request name="set_a11y_properties" since="7">
      <arg name="bus_name" type="string"/>
      <arg name="path" type="string"/>
    </request>
    <event name="configure">
      <arg name="states" type="array"/>
    </event>
    <event name="configure_edges" since="2">
      <arg name="constraints" type="array"/>
    </event>
  </interface>
</protocol>
