// Stand-ins for the libraries that folium expects, and that the page does not carry.

// A popup builds its content with this one call of jQuery.
window.$ ??= (markup) => document.createRange().createContextualFragment(markup).children;

// Without the network, a folium.Icon is a plain marker.
L.AwesomeMarkers ??= { icon: () => new L.Icon.Default() };
